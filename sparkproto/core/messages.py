"""What sparkproto tells its users: warnings, reasons, and the names of options.

Code decides by a warning's class or a reason's code, and never by the sentence.
"""

from __future__ import annotations

import json
import logging
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

from sparkproto.core.progress import current_bar, progress_bar

T = TypeVar("T")


class SparkprotoWarning(UserWarning):
    """The base of every warning that sparkproto gives."""


class ReadingWarning(SparkprotoWarning):
    """A file or a column was read in one of several possible ways."""


class LeftOutWarning(SparkprotoWarning):
    """Rows or columns were left out."""


class MissingCodeWarning(SparkprotoWarning):
    """A number such as -999 was taken to mean that the value is missing."""


class UnseenLevelWarning(SparkprotoWarning):
    """New rows have levels that the fit did not see, which count as missing values."""


class FitWarning(SparkprotoWarning):
    """The fit could not do just what was asked, or other settings may do better."""


_REASONS = {
    "excluded": "excluded",
    "not_named": "not in {}",
    "beside_features": "not in {}",
    "copy": "a copy of {!r}",
    "misfit": "unfit as {}",
    "only_explained": "only explained",
    "ignored_category": "categories are ignored",
    "survey_metadata": "survey metadata",
    "identifier": "identifier",
    "dates": "dates",
    "empty": "empty",
    "not_numeric": "not numeric",
    "packed": "several numbers a row; {} takes it alone",
    "text": "text",
    "text_like_numbers": "text, such as {!r}",
    "text_with_numbers": "text, with {:,} of {:,} cells numbers",
    "mixed_units": "numbers without one unit throughout",
    "constant": "constant",
    "no_values": "no values",
    "free_text": "free text",
    "unique_levels": "a level for nearly every row",
    "rare_levels": "too many levels, none of them common",
    "given": "its weight was given",
    "related": "related to other columns",
    "modes": "several modes of its own",
    "lone_modes": "several modes, but unrelated to the other columns, which have groups",
    "unrelated": "one mode, and unrelated to the other columns",
    "undecided": "too few rows to show that it is unrelated",
    "none_stands_out": "no column stands out, so all count alike",
}
_VERBS = {"constant": "is", "free_text": "holds"}


class Reason(NamedTuple):
    """Why a column is left out, or has its weight. As a string, it is a phrase for a list."""

    code: str
    details: Sequence[Any] = ()

    def __str__(self) -> str:
        return _REASONS[self.code].format(*self.details)

    @property
    def clause(self) -> str:
        """For a reason that the levels of a column give, as in "it holds free text"."""
        return f"it {_VERBS.get(self.code, 'has')} {self}"


def _as_parameter(name: str, value: Any) -> str:
    return name if value is None else f"{name}={json.dumps(value, ensure_ascii=False)}"


_spelling = ContextVar[Callable[[str, Any], str]]("spelling", default=_as_parameter)
_muted = ContextVar[tuple[type[Warning], ...]]("muted", default=())
_collectors = ContextVar[tuple[list[str], ...]]("collectors", default=())
_is_quiet = ContextVar[bool]("quiet", default=False)


def option(name: str, value: Any = None) -> str:
    """A parameter, with any value for it, as this user would type it."""
    return _spelling.get()(name, value)


def option_names(spell: Callable[[str, Any], str]) -> AbstractContextManager[None]:
    """Inside this context, errors, notes and reports name each parameter as `spell` does.

    It is for a program that offers the parameters under other names, as the command does with its
    flags. `spell(name, value)` is given a parameter's name, and the value that is advised or None.
    """
    return _setting(_spelling, spell)


def names_in_force() -> Callable[[str, Any], str]:
    """What to give `option_names` in another process."""
    return _spelling.get()


def warn(category: type[SparkprotoWarning], text: str) -> None:
    """Warn at the user's own line of code, and add the text to the notes being `collected`."""
    if issubclass(category, _muted.get()):
        return
    for notes in _collectors.get():
        if text not in notes:
            notes.append(text)
    if _is_quiet.get():
        return
    frame, level, inside = sys._getframe(), 1, ("sparkproto.", "pyspark.", "contextlib")
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(inside):
        frame, level = frame.f_back, level + 1
    with current_bar().paused():
        warnings.warn(text, category, stacklevel=level)


def collected(notes: list[str]) -> AbstractContextManager[None]:
    """Unlike `warnings.catch_warnings`, this and `muted` leave other threads alone."""
    return _setting(_collectors, (*_collectors.get(), notes))


@contextmanager
def quietly(notes: list[str]) -> Iterator[None]:
    """Warnings only go to `notes` and to those `collected` inside, and no progress is shown."""
    with _setting(_collectors, (notes,)), _setting(_is_quiet, True), progress_bar(False):
        yield


def muted(*categories: type[SparkprotoWarning]) -> AbstractContextManager[None]:
    return _setting(_muted, (*_muted.get(), *categories))


@contextmanager
def _setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def announce(text: str) -> None:
    """Log the start of a stage of an analysis, and name it on the progress bar."""
    if _is_quiet.get():
        return
    bar = current_bar()
    bar.begin(text)
    with bar.paused():
        logging.getLogger("sparkproto.stages").info(text)


def listing(names: Sequence[str], most: int) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def joined(items: Sequence[Any], word: str = "and") -> str:
    texts = [str(item) for item in items]
    if len(texts) > 12:
        return listing(texts, 10)
    return f"{', '.join(texts[:-1])} {word} {texts[-1]}" if len(texts) > 1 else "".join(texts)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
