"""The axes of a sweep: which options vary, and over what."""

import decimal
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from jaxd2d.errors import InputError
from jaxd2d.options.groups import spec_of
from jaxd2d.options.limits import MAX_POINTS

TIE = "+"  # options joined by it take each value together
Axes = dict[str, list[Any]]


def plain_name(name: str) -> str:
    """The Python spelling of a name that may have been typed as a flag."""
    short = {"N": "cellular", "M": "pairs", "K": "channels", "Q": "q"}
    parts = (part.strip().lstrip("-").replace("-", "_") for part in str(name).split(TIE))
    return TIE.join(short.get(part, part) for part in parts)


def _range(name: str, text: str) -> list[str]:
    """The values of START:STOP or START:STOP:STEP, as text. STOP may be among them."""
    not_a_range = InputError(
        f"{name}={text} is not a range. Write START:STOP or START:STOP:STEP, the step last."
    )
    with_step = f"{text}:1" if text.count(":") == 1 else text
    try:
        # Decimal, so that 0:1:0.1 holds 0.3 and ends on 1.
        start, stop, step = map(decimal.Decimal, with_step.split(":"))
        steps = int((stop - start) // step)
    except (ValueError, ArithmeticError):
        raise not_a_range from None
    if steps < 1 and start != stop:
        raise not_a_range
    if steps >= MAX_POINTS:
        raise InputError(f"{name}={text} has too many values; the limit is {MAX_POINTS:,} points.")
    return [str(start + i * step) for i in range(steps + 1)]


def _values(name: str, given: object, has_ranges: bool) -> list[object]:
    """The values of an axis, before they are parsed. An endless iterator is cut short."""
    if isinstance(given, str):
        items = [item.strip() for item in given.split(",")]
        parts = (
            _range(name, item) if has_ranges and ":" in item and ".py:" not in item else [item]
            for item in items
        )
        return [value for part in parts for value in part]
    if callable(given) or not isinstance(given, Iterable):
        return [given]
    return list(itertools.islice(given, MAX_POINTS + 1))


def parse_axes(
    vary: Mapping[str, object], load: Callable[[object], object] = lambda value: value
) -> Axes:
    """Checked axes. Values are a sequence, or text such as "4,8,12" or "10:50:5".

    Where an option takes a function, each value passes through `load`.
    """
    if not isinstance(vary, Mapping):
        raise InputError('vary must map names to values, such as {"channels": [10, 20]}.')
    axes: Axes = {}
    seen: set[str] = set()
    for name, given in ((plain_name(name), given) for name, given in vary.items()):
        for option in name.split(TIE):
            spec = spec_of(option)
            if option in seen:
                raise InputError(f"{option} is varied twice. Give all its values in one list.")
            seen.add(option)
            values = _values(name, given, has_ranges=not spec.takes_function)
            loaded = map(load, values) if spec.takes_function else values
            axes[name] = [spec.parse(option, value) for value in loaded]
        distinct = {id(value) if callable(value) else value for value in axes[name]}
        if not distinct or len(distinct) < len(axes[name]):
            raise InputError(f"{name} needs at least one value, and no value twice.")
    if (points := math.prod(map(len, axes.values()))) > MAX_POINTS:
        raise InputError(f"The sweep has {points:,} points; the limit is {MAX_POINTS:,}.")
    return axes


def assignments(texts: Iterable[str], flag: str, example: str) -> dict[str, str]:
    """Repeated NAME=VALUE flags as a mapping."""
    by_name = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not equals or plain_name(name) in by_name:
            raise InputError(f"Cannot use {flag} {text}. Give each name once, as in {example}.")
        by_name[plain_name(name)] = value
    return by_name
