"""The progress bar of a long fit. tqdm draws it, and is imported only when there is one to draw."""

from __future__ import annotations

import re
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Any, TypeVar

T = TypeVar("T")

_DELAY_SECONDS = 2.0  # A shorter fit is over before anybody wonders about it.
_REDRAW_SECONDS = 0.25  # Often enough for a clock that shows seconds.
_COUNTED = "{desc} |{bar}| {n}/{total} {unit} [%s]"
_UNCOUNTED = "{desc} [%s]"


class ProgressBar:
    """The fit notes where it is. A thread draws that, so the clock runs during a long Spark job."""

    def __init__(self) -> None:
        self._lock, self._started = threading.RLock(), time.monotonic()
        self._tqdm: Any = None
        self.begin("Fitting")

    def begin(self, stage: str) -> None:
        self._stage = printable(stage)
        self.advance(0, None, "")

    def advance(self, done: int, total: int | None, unit: str) -> None:
        self._count = done, total, unit

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Take the bar off its line, while something else is printed."""
        with self._lock:
            if self._tqdm is not None:
                self._tqdm.clear()
            yield

    def draw_until(self, finished: threading.Event) -> None:
        if finished.wait(_DELAY_SECONDS):
            return
        with self._lock:
            bar = self._tqdm = _new_tqdm()
        while not bar.disable and not finished.is_set():
            with self._lock:
                done, total, bar.unit = self._count
                clock = bar.format_interval(time.monotonic() - self._started)
                bar.bar_format = (_COUNTED if total else _UNCOUNTED) % clock
                if bar.total != (total or 1):
                    bar.reset(total or 1)
                bar.n = done
                bar.set_description_str(self._stage)
            finished.wait(_REDRAW_SECONDS)
        bar.n = bar.total  # A widget that ends short of its total would stay, in red.
        bar.close()


_current = ContextVar[ProgressBar | None]("progress bar", default=None)


@contextmanager
def progress_bar(shown: bool = True) -> Iterator[ProgressBar]:
    """The fits inside this context share one progress bar, or with `shown=False` have none.

    A fit has a bar without it too. The bar appears after two seconds, in a notebook or a terminal
    but never in a log, and goes when the work ends. Print inside the result's `paused()`.
    """
    if shown and (outer := _current.get()):
        yield outer
        return
    bar, finished = ProgressBar(), threading.Event()
    drawing = threading.Thread(target=bar.draw_until, args=(finished,), daemon=True)
    is_drawn = shown and _is_watched() and find_spec("tqdm") is not None
    if is_drawn:
        drawing.start()
    token = _current.set(bar)
    try:
        yield bar
    finally:
        _current.reset(token)
        finished.set()
        if is_drawn:
            drawing.join()


def current_bar() -> ProgressBar:
    """That of the fit in progress, or else one that is never drawn."""
    return _current.get() or ProgressBar()


def tracked(items: Sequence[T], unit: str) -> Iterator[T]:
    """The `items`, which the bar counts as they are taken."""
    for done, item in enumerate(items):
        current_bar().advance(done, len(items), unit)
        yield item
    current_bar().advance(0, None, "")


def printable(text: str) -> str:
    """One line, without the control characters by which a file could steer the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _is_watched() -> bool:
    return _in_notebook() or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


def _new_tqdm() -> Any:
    if _in_notebook() and find_spec("ipywidgets") is None:
        from tqdm import tqdm  # `tqdm.auto` would warn, and then give this one.
    else:
        from tqdm.auto import tqdm
    stream = sys.stdout if _in_notebook() else sys.stderr  # A notebook shows stderr as an alarm.
    return tqdm(total=1, file=stream, leave=False, bar_format="{desc}", dynamic_ncols=True)
