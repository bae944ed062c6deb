"""A PMML document's input fields, and the fields that the stages before the clustering derive."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any
from unicodedata import normalize
from xml.etree.ElementTree import Element

import numpy as np

from sparkproto.columns.missing_codes import Codes
from sparkproto.columns.random_matrix import Projection
from sparkproto.columns.scaling import Scaling
from sparkproto.columns.table_encoding import TableEncoding
from sparkproto.core.block import Block
from sparkproto.core.cells.levels import (
    HARD_SPACES,
    MOST_CHARACTERS,
    NOT_TICKED,
    SPACES,
    Levels,
    as_number,
    spelled,
)
from sparkproto.core.cells.numbers import NumberFormat, sentinels
from sparkproto.core.cells.types import FLAGS, Reader
from sparkproto.core.messages import option

#: XML has no way to write these characters, so levels are compared with a stand-in for them.
_NOT_IN_XML, _STAND_IN = re.compile(r"[\x00-\x08\x0B-\x1F\uFFFE\uFFFF]"), "\ufffd"
_SPACE = "[" + SPACES.replace("\r", r"\r") + "]+"  # XML would read a carriage return as a newline.
_OUTER_SPACES = f"^{_SPACE}|{_SPACE}$"
#: Its groups are a number without a plus sign and needless zeros.
_PADDED_NUMBER = r"^(?:\+|(-))?0*([0-9]+)(?:\.0*|(\.[0-9]*[1-9])0*)?$"


def node(tag: str, *children: Element, text: str | None = None, **attributes: Any) -> Element:
    element = Element(tag, {name: str(value) for name, value in attributes.items()})
    element.extend(children)
    element.text = text
    return element


def number(value: Any) -> str:
    return repr(float(value))


def apply(function: str, *arguments: Any, **attributes: Any) -> Element:
    """An argument is an element, the name of a field, or a number."""
    return node("Apply", *map(_expression, arguments), function=function, **attributes)


def mapped(field: str, values: Mapping[str, str], kind: str, **attributes: Any) -> Element:
    rows = [node("row", node("level", text=k), node("code", text=v)) for k, v in values.items()]
    table = node("FieldColumnPair", field=field, column="level"), node("InlineTable", *rows)
    return node("MapValues", *table, outputColumn="code", dataType=kind, **attributes)


def _text(value: str) -> Element:
    return node("Constant", text=value, dataType="string")


def _whole(value: int) -> Element:
    return node("Constant", text=str(value), dataType="integer")


def _replaced(text: str | Element, pattern: str, replacement: str) -> Element:
    return apply("replace", text, _text(pattern), _text(replacement))


def _unless_missing(name: str, expression: Element) -> Element:
    """Comparisons and most functions refuse a missing value, and `min` and `max` skip it."""
    return apply("if", apply("isNotMissing", name), expression)


def _expression(value: Any) -> Element:
    if isinstance(value, Element):
        return value
    if isinstance(value, str):
        return node("FieldRef", field=value)
    return node("Constant", text=number(value), dataType="double")


class Fields:
    """A hole is a missing value, which PMML's arithmetic hands on."""

    def __init__(self, reserved: Sequence[str]) -> None:
        self.inputs: dict[str, tuple[str, list[str]]] = {}  #: a data type, and what is missing
        self.derived: list[Element] = []
        self._taken = set(reserved)

    def read(self, name: str, reader: Reader | None = None) -> str:
        """A numeric field for an input column, which for a category is the place of its level."""
        if _NOT_IN_XML.search(name):
            raise ValueError(f"PMML cannot hold the column name {name!r}; rename the column")
        if reader and reader.levels:
            return name if reader.is_left_out else self._coded(name, reader.levels)
        codes = [code for code in sentinels(reader.missing if reader else ()) if np.isfinite(code)]
        self.inputs.setdefault(name, ("double", ["NaN", *map(number, codes)]))
        return name

    def described(self, name: str) -> Element:
        kind, missing = self.inputs[name]
        values = (node("Value", value=value, property="missing") for value in missing)
        if kind == "string":
            return node("DataField", name=name, optype="categorical", dataType=kind)
        # An infinite value is invalid, which is an error.
        top = number(np.finfo(float).max)
        finite = node("Interval", closure="closedClosed", leftMargin=f"-{top}", rightMargin=top)
        return node("DataField", finite, *values, name=name, optype="continuous", dataType=kind)

    def unused(self, name: str) -> str:
        """A name like this one that no field has yet."""
        name = _NOT_IN_XML.sub(_STAND_IN, name)
        name = f"{name} #{len(self._taken)}" if name in self._taken else name
        while name in self._taken:
            name += "'"
        self._taken.add(name)
        return name

    def derive(self, name: str, expression: Any, kind: str = "double") -> str:
        name, optype = self.unused(name), "categorical" if kind == "string" else "continuous"
        described = {"name": name, "optype": optype, "dataType": kind}
        self.derived.append(node("DerivedField", _expression(expression), **described))
        return name

    def count_available(self, names: Sequence[str]) -> str:
        flags = (apply("if", apply("isMissing", name), 0, 1) for name in names)
        return self.derive("available", apply("sum", 0, *flags))

    def unless_emptied(self, names: Sequence[str], codes: Codes) -> list[str]:
        """As `OutlierRule.without_codes`: a row that has nothing but codes keeps them."""
        if (known := self.without_codes(names, codes)) == list(names):
            return known
        has_any = apply("greaterThan", self.count_available(known), 0)
        return [
            name if own == name else self.derive(f"kept({name})", apply("if", has_any, own, name))
            for name, own in zip(names, known, strict=True)
        ]

    def without_codes(self, names: Sequence[str], codes: Codes) -> list[str]:
        names = list(names)
        for at in np.unique(codes.features):
            is_real = apply("isNotIn", names[at], *codes.values[codes.features == at])
            real = _unless_missing(names[at], apply("if", is_real, names[at]))
            names[at] = self.derive(f"known({names[at]})", real)
        return names

    def scaled(self, names: Sequence[str], scaling: Scaling) -> list[str]:
        return [
            self.derive(f"scaled({x})", apply("+", apply("/", apply("-", x, origin), unit), end))
            for x, origin, unit, end in zip(names, *scaling, strict=True)
        ]

    def projected(self, names: Sequence[str], projection: Projection, output: str) -> list[str]:
        centred = [
            self.derive(f"centred({name})", apply("-", name, mean, mapMissingTo="0.0"))
            for name, mean in zip(names, projection.mean, strict=True)
        ]
        at_zero = Projection(
            0 * projection.mean, projection.dim, projection.density, projection.seed
        )
        results, has_any = [], apply("greaterThan", self.count_available(names), 0)
        for at, factors in enumerate(at_zero.apply(Block.of(np.eye(len(names)))).T):
            terms = [apply("*", centred[j], factors[j]) for j in np.flatnonzero(factors)]
            found = apply("if", has_any, apply("sum", 0, 0, *terms))
            results.append(self.derive(f"{output}[{at}]", found))
        return results

    def encoded(self, columns: Sequence[str], encoding: TableEncoding) -> list[str]:
        """`columns` are the fields that `read` gave for the encoding's."""
        now, numbers = dict(zip(encoding.columns, columns, strict=True)), encoding.numbers
        for boxes in encoding.questions:
            ticks = (apply("if", apply("isMissing", now[name]), 1, now[name]) for name in boxes)
            is_asked = apply("greaterThan", self.derive("ticks", apply("sum", *ticks)), 0)
            now |= {n: self.derive(f"asked({n})", apply("if", is_asked, now[n])) for n in boxes}
        names = self.without_codes([now[n] for n in encoding.numeric], numbers.codes)
        for at, knee, top in zip(*numbers.logs, strict=True):
            names[at] = self._logged(names[at], knee, top)
        names = self.scaled(names, numbers.scaling)
        for at in numbers.muted:
            names[at] = self.derive(f"muted({names[at]})", apply("*", names[at], 0))
        parts = {column: [name] for column, name in zip(encoding.numeric, names, strict=True)}
        for column, height in encoding.heights.items():
            x, kind = now[column], encoding.all_kinds[column]
            if (points := kind.pmml_coordinates(apply, x)) is None:
                raise ValueError(
                    f"a model with the {kind.name} column {column!r} cannot be exported to PMML: "
                    f"declare it a number or a category in {option('kinds')}, or leave it out"
                )
            parts[column] = [
                self.derive(f"scaled({column}{part})", _unless_missing(x, apply("*", p, height)))
                for part, p in zip(kind.parts, points, strict=True)
            ]
        return [name for column in encoding.columns for name in parts.get(column, ())]

    def _logged(self, name: str, knee: float, top: float) -> str:
        clipped = apply("min", apply("max", name, 0), top)
        inside = self.derive(f"clipped({name})", _unless_missing(name, clipped))
        beyond = apply("/", apply("-", name, inside), top + knee)
        logged = apply("ln", apply("+", 1, apply("/", inside, knee)))
        return self.derive(f"log({name})", _unless_missing(name, apply("+", logged, beyond)))

    def _coded(self, column: str, levels: Levels) -> str:
        """A field of the level's place, which is missing for an unseen one."""
        by_number = {
            text: code
            for n, code in levels.code_of_number.items()
            if n is not None
            for text in ([spelled(n), str(np.float32(n))] if n % 1 else [spelled(n)])
        }
        own = {key: code for key, code in levels.code_of.items() if key != NOT_TICKED}
        keys = own.keys() - FLAGS.keys() if levels.holds == "number" else own.keys()
        if all(spelled(as_number(key)) == key for key in keys):
            key = self.read(column, NumberFormat(missing=levels.missing))
            codes = by_number | {key: own[key] for key in own if key in keys}
        else:
            own = {normalize("NFD", key): code for key, code in own.items()} | own
            own = {_NOT_IN_XML.sub(_STAND_IN, key): code for key, code in own.items()}
            key, codes = self._folded(column, levels.missing), by_number | own
            if by_number:
                is_own = apply("isIn", key, *map(_text, own))
                bare = apply("if", is_own, key, _replaced(key, _PADDED_NUMBER, "$1$2$3"))
                key = self.derive(f"unpadded({column})", _unless_missing(key, bare), "string")
        unlisted = {"defaultValue": number(len(levels.own_names))} if levels.pooled is None else {}
        unlisted |= {"mapMissingTo": number(0)} if levels.is_tick_box else {}
        places = {level: number(code) for level, code in codes.items()}
        return self.derive(f"level({column})", mapped(key, places, "double", **unlisted))

    def _folded(self, column: str, missing: Sequence[str]) -> str:
        """As `folded`, and missing for the `missing` spellings."""
        self.inputs.setdefault(column, ("string", []))
        cut = apply("substring", column, _whole(1), _whole(MOST_CHARACTERS))
        bare = _replaced(_replaced(cut, _OUTER_SPACES, ""), _NOT_IN_XML.pattern, _STAND_IN)
        text = self.derive(f"trimmed({column})", _unless_missing(column, bare), "string")
        blanks = (_NOT_IN_XML.sub(_STAND_IN, blank) for blank in dict.fromkeys(["", *missing]))
        # An evaluator with a Turkish locale would lower these two letters in its own way.
        lowered = apply("lowercase", _replaced(_replaced(text, "I", "i"), "İ", "i\u0307"))
        lowered = _replaced(lowered, f"[{HARD_SPACES}]", " ")
        filled = apply("if", apply("isNotIn", text, *map(_text, blanks)), lowered)
        return self.derive(f"folded({column})", _unless_missing(column, filled), "string")
