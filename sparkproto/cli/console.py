"""What the command says while it works, on standard error."""

from __future__ import annotations

import logging
import os
import re
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from sparkproto import SparkprotoWarning, progress_bar


def printable(text: str) -> str:
    """One line, without the control characters by which a file could steer the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def show(text: str, stream: TextIO) -> None:
    """A reader such as `head` may have left. The work goes on, and the rest is not shown."""
    try:
        with progress_bar() as bar, bar.paused():
            print(text, end="", file=stream, flush=True)
    except BrokenPipeError:
        with open(os.devnull, "wb") as nowhere:  # Python flushes the stream again as it exits.
            os.dup2(nowhere.fileno(), stream.fileno())


class Console(logging.Handler):
    """Prints a line for each stage and each note, above the progress bar if there is one."""

    def __init__(self, quiet: bool = False, verbose: bool = False) -> None:
        super().__init__(logging.INFO)
        self.quiet, self.verbose = quiet, verbose
        self._notes: set[str] = set()
        self._started = time.monotonic()

    def say(self, text: str) -> None:
        if not self.quiet:
            with progress_bar() as bar:
                bar.begin(text)
            self._print(f"[{time.monotonic() - self._started:4.0f} s] {text}")

    def note(self, text: str) -> None:
        """Something that the user should know, even under --quiet."""
        if text not in self._notes:
            self._notes.add(text)
            self._print(f"note: {text}")

    def emit(self, record: logging.LogRecord) -> None:
        if record.name == "sparkproto.stages":
            self.say(record.getMessage())
        elif self.verbose or record.levelno >= logging.WARNING:
            self.say(f"  {record.getMessage()}")

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Take over the library's log and its warnings."""
        logger = logging.getLogger("sparkproto")
        level, propagate = logger.level, logger.propagate
        logger.setLevel(logging.INFO)
        logger.propagate = False
        logger.addHandler(self)
        sink = logging.NullHandler()
        if not self.verbose:  # Without a handler, py4j prints a traceback when it is interrupted.
            logging.getLogger().addHandler(sink)
        try:
            with warnings.catch_warnings(), progress_bar(not (self.quiet or self.verbose)):
                warnings.simplefilter("always", UserWarning)
                warnings.showwarning = self._warned
                yield
        finally:
            logging.getLogger().removeHandler(sink)
            logger.removeHandler(self)
            logger.setLevel(level)
            logger.propagate = propagate

    def _warned(self, message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, SparkprotoWarning):
            self.note(str(message))
        elif self.verbose:
            self.say(f"  {category.__name__}: {message}")

    def _print(self, line: str) -> None:
        show(printable(line) + "\n", sys.stderr)
