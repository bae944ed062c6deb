"""Parameters declared once, with their meaning, default and valid range.

`Component` derives the keyword-only constructor, `setParams`, `getX` and `setX` from the
declarations, with real signatures for `help()`. Editors see the constructor through
`dataclass_transform`. A subclass that writes one of these methods out keeps its own.
"""

from __future__ import annotations

import inspect
import math
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from pyspark.ml.param import Param, Params

if TYPE_CHECKING:
    from typing_extensions import Self, dataclass_transform
else:

    def dataclass_transform(**_: Any) -> Callable[[type], type]:
        return lambda cls: cls


T = TypeVar("T")
#: Takes the parameter's name and a value; returns the value to store, or raises.
Check = Callable[[str, Any], Any]


class Setting(Param[T]):
    """A Spark Param that knows its default and refuses bad values by name."""

    def __init__(self, doc: str, check: Check, default: T | None) -> None:
        super().__init__(Params._dummy(), "", doc)
        self.check, self.default = check, default

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name
        self.typeConverter = self._convert

    def __copy__(self) -> Self:
        # Spark copies each Param of each model twice, and the general way is slow.
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        return copied

    def _convert(self, value: Any) -> Any:
        return None if value is None else self.check(self.name, value)

    if TYPE_CHECKING:
        # Tells editors that the constructor takes a T.
        def __get__(self, instance: object, owner: type | None = None) -> Self: ...
        def __set__(self, instance: object, value: T) -> None: ...


def setting(doc: str, check: Check, *, default: Any) -> Any:
    """Declare a parameter. A default of None leaves it undefined."""
    return Setting(doc, check, default)


@dataclass_transform(kw_only_default=True, eq_default=False, field_specifiers=(setting,))
class Component(Params):
    """The base of every parameter mixin, estimator, model and evaluator."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        settings = _settings_of(cls)
        for name, declared in settings.items():
            _add_accessors(cls, name, declared.doc)
        if settings:
            _add_constructor(cls, settings)

    @property
    def params(self) -> list[Param[Any]]:
        """All the parameters, by name."""
        # Spark looks through every method too, which takes a tenth of a small fit.
        return [own for _, own in sorted(vars(self).items()) if isinstance(own, Param)]

    def _assign(self, values: dict[str, Any]) -> Self:
        """Set parameters by name. None clears one."""
        for name in values:
            if not self.hasParam(name):
                raise TypeError(f"{type(self).__name__} has no parameter {name!r}")
        for name, value in values.items():
            if value is None:
                self.clear(self.getParam(name))
            else:
                self._set(**{name: value})
        return self

    def _initialise(self) -> None:
        """Create what an instance holds beside its parameters."""

    def _value(self, param: Setting[T]) -> T:
        """The parameter's value: set, default, or None if it is undefined."""
        return self.getOrDefault(param) if self.isDefined(param) else None  # type: ignore[return-value]

    def value_of(self, name: str) -> Any:
        """The value of the parameter of this name, or None if there is no such parameter."""
        return self._value(getattr(self, name)) if self.hasParam(name) else None

    def __setattr__(self, name: str, value: Any) -> None:
        if not isinstance(value, Param) and isinstance(getattr(type(self), name, None), Setting):
            raise AttributeError(f"{name} is a Param; use set{_capitalised(name)}({value!r})")
        super().__setattr__(name, value)

    if TYPE_CHECKING:

        def setParams(self, **values: Any) -> Self: ...
        def __getattr__(self, accessor: str) -> Callable[..., Any]: ...


def integer(least: int | None = None, most: int | None = None) -> Check:
    def check(name: str, value: Any) -> int:
        if not _is_number(value) or not math.isfinite(value) or value != int(value):
            raise TypeError(f"{name} must be an integer, but is {value!r}")
        _check_range(name, value, least, most, "[]")
        return int(value)

    return check


def real(least: float | None = None, most: float | None = None, ends: str = "[]") -> Check:
    """A finite number. `ends` says which bounds belong to the range, as in "(]"."""

    def check(name: str, value: Any) -> float:
        if not _is_number(value):
            raise TypeError(f"{name} must be a number, but is {value!r}")
        if not math.isfinite(value):
            raise ValueError(f"{name} must be finite, but is {value!r}")
        _check_range(name, value, least, most, ends)
        return float(value)

    return check


def one_of(*choices: str) -> Check:
    def check(name: str, value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            raise ValueError(
                f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}"
            )
        return str(value)

    return check


def text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{name} must be a string, but is {value!r}")
    return str(value)


def names(name: str, value: Any) -> list[str]:
    if isinstance(value, str) or not hasattr(value, "__iter__"):
        raise TypeError(f"{name} must be a list of column names, but is {value!r}")
    listed = [text(f"each of {name}", item) for item in value]
    if not listed:
        raise ValueError(f"{name} must name at least one column")
    return listed


def any_names(name: str, value: Any) -> list[str]:
    return [] if isinstance(value, list | tuple) and not value else names(name, value)


def points(name: str, value: Any) -> list[list[float]]:
    """Rows of finite numbers, kept as lists so that they can be saved as JSON."""
    try:
        rows = np.array([row.toArray() if hasattr(row, "toArray") else row for row in value], float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a list of numeric rows of equal length") from None
    if rows.ndim != 2 or not rows.size or not np.isfinite(rows).all():
        raise ValueError(f"{name} must be a non-empty list of rows of finite numbers")
    return rows.tolist()


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _check_range(
    name: str, value: float, least: float | None, most: float | None, ends: str
) -> None:
    if least is not None and (value < least or (value == least and ends[0] == "(")):
        bound = "at least" if ends[0] == "[" else "above"
        raise ValueError(f"{name} must be {bound} {least}, but is {value}")
    if most is not None and (value > most or (value == most and ends[1] == ")")):
        bound = "at most" if ends[1] == "]" else "below"
        raise ValueError(f"{name} must be {bound} {most}, but is {value}")


def _settings_of(cls: type) -> dict[str, Setting[Any]]:
    """A class's own parameters first, then those that it inherits."""
    found: dict[str, Setting[Any]] = {}
    for base in cls.__mro__:
        for name, member in vars(base).items():
            if isinstance(member, Setting):
                found.setdefault(name, member)
    return found


def _capitalised(name: str) -> str:
    return name[0].upper() + name[1:]


def _add_accessors(cls: type, name: str, doc: str) -> None:
    def getter(self: Component) -> Any:
        return self._value(getattr(self, name))

    def setter(self: Component, value: Any) -> Component:
        return self._assign({name: value})

    for verb, method in (("get", getter), ("set", setter)):
        if not hasattr(cls, verb + _capitalised(name)):
            _install(
                cls, verb + _capitalised(name), method, f"{_capitalised(verb)} `{name}`: {doc}"
            )


def _add_constructor(cls: type, settings: dict[str, Setting[Any]]) -> None:
    def initialise(self: Component, **values: Any) -> None:
        # A subclass that calls this from its own constructor may have more mixins and settings.
        super(Component, self).__init__()
        declared = _settings_of(type(self)).items()
        self._setDefault(**{name: s.default for name, s in declared if s.default is not None})
        self._initialise()
        self._assign(values)

    def set_params(self: Component, **values: Any) -> Component:
        return self._assign(values)

    Parameter = inspect.Parameter
    keywords = [
        Parameter(name, Parameter.KEYWORD_ONLY, default=s.default) for name, s in settings.items()
    ]
    signature = inspect.Signature([Parameter("self", Parameter.POSITIONAL_OR_KEYWORD), *keywords])
    listing = "\n".join(f"{name}: {declared.doc}" for name, declared in settings.items())
    for name, method in (("__init__", initialise), ("setParams", set_params)):
        if not _is_written_out(cls, name):
            vars(method).update(__signature__=signature, derived=method)
            _install(cls, name, method, listing)


def _is_written_out(cls: type, name: str) -> bool:
    """Whether this class, or a Component that it extends, has a method of its own by that name."""
    methods = (vars(base).get(name) for base in cls.__mro__ if issubclass(base, Component))
    return any(method and getattr(method, "derived", None) is not method for method in methods)


def _install(cls: type, name: str, method: Callable[..., Any], doc: str) -> None:
    method.__name__ = name
    method.__qualname__ = f"{cls.__name__}.{name}"
    method.__doc__ = doc
    setattr(cls, name, method)
