"""How many rows a fit learns from."""

from __future__ import annotations

from typing import Any

from sparkproto.algorithms.sizes.limits import SizeLimits
from sparkproto.engine.sampling.odds import SampleSize
from sparkproto.messages import option
from sparkproto.ml.base.settings import Setting, integer, setting
from sparkproto.ml.clustering.size_limits import HasSizeLimits

#: A center that is fitted to n rows costs about 1 / n more than the best one, and a few times that
#: where clusters overlap. This keeps the excess near a tenth of a percent.
_ROWS_A_CLUSTER = 1500
#: A group with one row in 10,000 then has ten in the sample, which no longer pass for outliers.
_LEAST_ROWS = 100_000
#: Up to this multiple of the sample, drawing it would take about as long as using all the rows.
_WORTH_SAMPLING = 2


def _sample_size(name: str, value: Any) -> int | str:
    if isinstance(value, str) and value not in ("auto", "all"):
        raise ValueError(f'{name} must be "auto", "all" or a number of rows, but is {value!r}')
    return value if isinstance(value, str) else integer(100)(name, value)


def rows_needed(k: int, width: int) -> SampleSize:
    """A cluster gets one more row for each feature: with fewer, noise hides its direction."""
    rows = max(k * (_ROWS_A_CLUSTER + width), _LEAST_ROWS)
    return SampleSize(rows, _WORTH_SAMPLING * rows)


class HasSampling(HasSizeLimits):
    sampleSize: Setting[int | str] = setting(
        'about how many rows the fit learns from: a number, "all", or "auto", which takes 1,500 '
        "for each cluster and at least 100,000 from a table that has over twice as many",
        _sample_size,
        default="auto",
    )

    def _sample_size(self, k: int, width: int) -> SampleSize:
        """For up to `k` clusters of `width` features."""
        size = self.getSampleSize()
        return rows_needed(k, width) if isinstance(size, str) else SampleSize(size, size)

    def _samples(self, is_default_method: bool = True) -> bool:
        """Whether a fit of a large table learns from a sample."""
        size, is_limited = self.getSampleSize(), self._size_limits() != SizeLimits()
        if is_limited and not isinstance(size, str):
            raise ValueError(
                f"size limits hold for all the rows, so {option('sampleSize')} cannot be a number"
            )
        return size != "all" and not is_limited and (is_default_method or size != "auto")
