"""From the text after a flag to the value that the library takes."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Callable
from contextlib import suppress

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def at_least(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not re.fullmatch("[0-9]{1,9}", text) or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} up")
        return int(text)

    return parse


def clusters_or_auto(text: str) -> int | None:
    return None if text.lower() == "auto" else at_least(1)(text)


def method(text: str) -> str:
    """So that KMeans, k-means and spatial-medians are understood."""
    name = re.sub("[-_ ]", "", text.lower())
    return "k" + name.removeprefix("k") if name.endswith(("means", "medians")) else name


def sample_size(text: str) -> int | str:
    return text.lower() if text.lower() in ("auto", "all") else at_least(100)(text)


def size(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")


def outliers(text: str) -> str | float:
    if text.lower() in ("auto", "keep"):
        return text.lower()
    with suppress(ValueError):
        share = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
        if 0 <= share < 0.5:
            return share
    raise argparse.ArgumentTypeError(f"{text!r} is not auto, keep or a share in [0, 0.5)")


def delimiter(text: str) -> str:
    character = _DELIMITER_NAMES.get(text.lower(), text)
    if len(character) != 1 or character in '"\r\n':
        raise argparse.ArgumentTypeError(f"{text!r} is not one character that can part fields")
    return character


def cluster_name(text: str) -> tuple[int, str]:
    number, _, name = text.partition("=")
    if not re.fullmatch("[0-9]{1,9}", number) or not name.strip():
        raise argparse.ArgumentTypeError(f"{text!r} is not a cluster's number and name, as 0=Loyal")
    return int(number), name


def number_or_name(text: str) -> int | str:
    return int(text) if re.fullmatch("[0-9]{1,9}", text) else text


def column_label(text: str) -> tuple[str, str]:
    name, _, label = text.partition("=")
    if not name or not label.strip():
        raise argparse.ArgumentTypeError(f"{text!r} is not a column and its label, as q1=Price")
    return name, label


def column_weight(text: str) -> tuple[str, float]:
    name, _, weight = text.rpartition("=")
    with suppress(ValueError):
        if name and 0 <= float(weight) < math.inf:
            return name, float(weight)
    raise argparse.ArgumentTypeError(f"{text!r} is not a column and a weight from 0 up, as age=2")


def column_kind(text: str) -> tuple[str, str]:
    """A column's name may hold "=", and so may a level."""
    if found := re.fullmatch("(.+?)=([a-z]+(?::.*)?)", text, re.I | re.S):
        return found[1], found[2]
    raise argparse.ArgumentTypeError(f"{text!r} is not a column and its kind, as joined=date")


def spark_setting(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not key or not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form KEY=VALUE")
    return key, value
