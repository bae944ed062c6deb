"""Counting a column's distinct numbers in bounded memory, by their smallest hashes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sparkproto.kernels.arrays import Array
from sparkproto.kernels.hashing import mix

_KEPT = 512


@dataclass(frozen=True)
class Distinct:
    """Exact below 512 values, and good to about 5% above. The counts of parts add up."""

    smallest: bytes = b""  #: ascending uint64 hashes
    estimate: float = 0.0  #: the count, if the hashes are only those of a sample

    @classmethod
    def of(cls, values: Array) -> Distinct:
        hashes = mix((values + 0.0).view(np.uint64))
        # Sorting only the low end saves most of the time, wherever that end holds enough.
        few = np.unique(hashes[hashes < np.uint64(2**64 // max(len(hashes) // (2 * _KEPT), 2))])
        return cls((few if len(few) >= _KEPT else np.unique(hashes))[:_KEPT].tobytes())

    def __add__(self, other: Distinct) -> Distinct:
        return Distinct(np.union1d(self._hashes, other._hashes)[:_KEPT].tobytes())

    def among(self, sample: Array, rows: int) -> Distinct:
        """The count among so many `rows`, of which these hashes cover only the `sample`.

        A pair of equal values is drawn with the square of a row's chance. So the sample's pairs
        show how many copies a row's value has, which the sample's own count would hide.
        """
        counts = np.unique(sample, return_counts=True)[1]
        copies = 1 + float(counts @ (counts - 1.0)) * rows / len(sample) ** 2
        return self if rows / copies <= len(counts) else replace(self, estimate=rows / copies)

    @property
    def is_exact(self) -> bool:
        return len(self._hashes) < _KEPT and not self.estimate

    @property
    def count(self) -> float:
        if self.estimate:
            return self.estimate
        hashes = self._hashes
        return len(hashes) if self.is_exact else (_KEPT - 1) * 2.0**64 / float(hashes[-1])

    @property
    def _hashes(self) -> Array:
        return np.frombuffer(self.smallest, dtype=np.uint64)
