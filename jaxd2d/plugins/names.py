"""What users' functions are called in results, and in the files that record them."""

from collections.abc import Callable, Iterable, Mapping
from types import MethodType
from typing import Any

from jaxd2d.errors import InputError

_MARK = "function "


def name_of(function: Callable[..., Any]) -> str:
    """What a function is called in results."""
    return str(getattr(function, "__name__", "custom"))


def as_stored(function: Callable[..., Any]) -> str:
    """What a file holds in a function's place. It is only ever shown or compared."""
    return _MARK + name_of(function)


def stored_name(value: object) -> str | None:
    """The name of the function that a stored value stands for, if it stands for one."""
    if not (isinstance(value, str) and value.startswith(_MARK)):
        return None
    text = value.removeprefix(_MARK)
    return text.rpartition(" ")[0] or text  # a sweep adds a digest


def labelled(kind: str, given: Any, name: Callable[[Any], str] = name_of) -> dict[str, Any]:
    """One choice, several or a mapping, under their labels: its keys, or else their names."""
    if isinstance(given, Mapping) and not callable(given):
        return {str(label): choice for label, choice in given.items()}
    is_one = isinstance(given, str) or callable(given) or not isinstance(given, Iterable)
    by_label: dict[str, Any] = {}
    for choice in [given] if is_one else given:
        label = name(choice) if callable(choice) else str(choice)
        first = by_label.setdefault(label, choice)
        if first is not choice and not (isinstance(choice, str | MethodType) and first == choice):
            raise InputError(
                f"Two {kind}s are called {label!r}. Rename one, or give a mapping of labels to "
                f"{kind}s, in Python or in a study file."
            )
    return by_label
