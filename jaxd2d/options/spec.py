"""How an option is declared, parsed and checked."""

import dataclasses
import math
import sys
from collections.abc import Callable, Container, Mapping, Set
from typing import Any, Self, SupportsIndex, TypeVar

from jaxd2d.errors import InputError, unknown_name

Group = TypeVar("Group", bound="Options")


@dataclasses.dataclass(frozen=True)
class Spec:
    """What an option may hold. `parse` takes a value, or its text, to its checked form."""

    help: str
    parse: Callable[[str, Any], Any]
    metavar: str
    unit: str = ""
    static: bool = True  # part of the compiled program, where the others are its arguments
    short: str = ""
    takes_function: bool = False  # of the user's, in place of a name

    def field(self, default: Any) -> Any:
        """A dataclass field that carries this declaration."""
        return dataclasses.field(default=default, metadata={"spec": self})


def is_traced(value: object) -> bool:
    """Whether `value` is a JAX tracer, which has no number to check yet."""
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(value, jax.core.Tracer)


def _as_float(value: Any) -> float:
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def check_number(name: str, value: Any, low: float, high: float) -> float:
    """`value` as a float within the bounds."""
    number = _as_float(value)
    if not low <= number <= high:
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}.")
    return number


def check_count(name: str, value: Any, low: int, high: int) -> int:
    """`value` as an int within the bounds; 1e6 counts as whole."""
    number = _as_float(value)
    if not (low <= number <= high and number.is_integer()):
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}.")
    return int(number)


def number(default: float | None, low: float, high: float, unit: str, help: str) -> Any:
    """A traced real option. One whose default is None may be left unset."""

    def parse(name: str, value: Any) -> Any:
        if default is None and (value is None or (isinstance(value, str) and value == "none")):
            return None
        return value if is_traced(value) else check_number(name, value, low, high)

    return Spec(help, parse, "NUMBER", unit, static=False).field(default)


def numbers(low: float, high: float, unit: str, help: str) -> Any:
    """A traced option that is unset, or holds a real number for each link."""

    def parse(name: str, value: Any) -> Any:
        if value is None or is_traced(value):
            return value
        if isinstance(value, str):  # as typed, or as a sweep's coordinate spells it
            if value in ("none", "None"):
                return None
            value = value.removeprefix("[").removesuffix("]").replace(",", " ").split()
        try:
            items = list(value)
        except TypeError:
            items = None
        if items is None or isinstance(value, Mapping | Set):
            raise InputError(f"{name} must hold a number for each link, in order, not {value!r}.")
        noun = f"Each of {name}"
        return tuple(x if is_traced(x) else check_number(noun, x, low, high) for x in items)

    return Spec(help, parse, "NUMBERS", unit, static=False).field(None)


def shape_of(value: Any) -> tuple[int, ...]:
    """The shape of what an option of `numbers` holds: an array, or a tuple of numbers."""
    if not isinstance(value, tuple):
        return tuple(getattr(value, "shape", ()))
    return len(value), *max(map(shape_of, value), default=())


def count(default: int | None, low: int, high: int, help: str, short: str = "") -> Any:
    """A static whole-number option. One whose default is None may be left unset."""

    def parse(name: str, value: Any) -> int | None:
        return None if value is default is None else check_count(name, value, low, high)

    return Spec(help, parse, "COUNT", short=short).field(default)


def choice(*names: str, help: str, or_function: bool = False, optional: bool = False) -> Any:
    """A static option that takes one of `names`; the first is the default, unless `optional`."""

    def parse(name: str, value: Any) -> Any:
        if optional and (value is None or (isinstance(value, str) and value == "none")):
            return None
        value = str(value) if type(value) is int else value
        if (or_function and callable(value)) or (isinstance(value, str) and value in names):
            return value
        raise unknown_name(name, value, names, takes_function=or_function)

    help = f"{help} One of: {', '.join(names)}{', or FILE.py:NAME' if or_function else ''}."
    spec = Spec(help, parse, "NAME", takes_function=or_function)
    return spec.field(None if optional else names[0])


def switch(help: str) -> Any:
    """A static option that is "on" or "off", and takes true and false for those."""
    named = choice("on", "off", help=help).metadata["spec"]

    def parse(name: str, value: Any) -> Any:
        return named.parse(name, {"true": "on", "false": "off"}.get(str(value).lower(), value))

    return dataclasses.replace(named, parse=parse).field("on")


@dataclasses.dataclass(frozen=True)
class Options:
    """A frozen group of options, checked when it is made."""

    __slots__ = ("__dict__", "__weakref__", "_named")  # the last is no option, so not in `vars`

    def __new__(cls, *_: Any, **options: Any) -> Self:
        group = super().__new__(cls)
        object.__setattr__(group, "_named", frozenset(options))
        return group

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def __setstate__(self, options: dict[str, Any]) -> None:
        defaults = {field.name: field.default for field in dataclasses.fields(self)}
        vars(self).update(defaults | options)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return _naming, (type(self), _named(self)), vars(self)

    def __post_init__(self) -> None:
        for name, spec in self.specs().items():
            object.__setattr__(self, name, spec.parse(name, getattr(self, name)))

    @classmethod
    def specs(cls) -> dict[str, Spec]:
        """The declaration of each option, by name."""
        return {field.name: field.metadata["spec"] for field in dataclasses.fields(cls)}

    def replace(self, **changes: Any) -> Self:
        """Makes a copy with some options changed, and checks it.

        Args:
            **changes: New values, by the names in docs/options.md.

        Returns:
            The copy. The original stays as it was.

        Raises:
            InputError: If a name is unknown, or a value is out of range.

        Example:
            >>> import jaxd2d
            >>> jaxd2d.Settings().replace(q="all", eta_d_db=15).eta_d_db
            15.0
        """
        for name in changes.keys() - self.specs().keys():
            raise unknown_name("option", name, self.specs())
        changed = dataclasses.replace(self, **changes)
        object.__setattr__(changed, "_named", _named(self) | {*changes})
        return changed

    def unchecked(self, **changes: Any) -> Self:
        """`replace` for values that are known to be good, whatever the other leaves hold."""
        changed = _naming(type(self), _named(self))
        vars(changed).update(vars(self), **changes)
        return changed

    def only(self, names: Container[str]) -> Self:
        """A copy that holds just these options, and raises an error if another is read.

        A compiled program is keyed by its arguments. Given such a copy, it serves every value of
        the other options, and it cannot depend on one of them by mistake.
        """
        part = object.__new__(type(self))
        vars(part).update({name: value for name, value in vars(self).items() if name in names})
        return part


class _Default:
    """An option's default on its class, which does not stand in for what `only` has left out."""

    def __init__(self, name: str, value: object) -> None:
        self._name, self._value = name, value

    def __get__(self, group: Options | None, owner: type[Options]) -> object:
        if group is not None:
            raise AttributeError(
                f"{self._name} is not among the options that this program reads. CONTRIBUTING.md "
                'says where to list it, under "An option"',
                name=None,  # or Python would suggest another option
            )
        return self._value


def divisible(group: type[Group]) -> type[Group]:
    """Readies a dataclass of options for `Options.only`."""
    for field in dataclasses.fields(group):
        setattr(group, field.name, _Default(field.name, field.default))
    return group


def _named(group: Options) -> frozenset[str]:
    return getattr(group, "_named", frozenset())  # which a group that JAX rebuilt lacks


def _naming(group: type[Group], names: frozenset[str]) -> Group:
    return group.__new__(group, **dict.fromkeys(names))


def stated_options(group: Options) -> set[str]:
    """Those that the user set: by name, or to other values than their defaults."""
    values = plain_values(group).items()
    return {
        *_named(group),
        *(name for name, value in values if value != getattr(type(group), name)),
    }


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist") and not (is_traced(value) or callable(value)):
        value = value.tolist()
    return tuple(map(_plain, value)) if type(value) in (list, tuple) else value


def plain_values(group: Options) -> dict[str, Any]:
    """A group's options by name, as Python values even if JAX has rebuilt it around arrays."""
    return {field.name: _plain(getattr(group, field.name)) for field in dataclasses.fields(group)}
