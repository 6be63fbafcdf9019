"""Refuses a function whose trace would freeze a random draw, a count or the time."""

import datetime
import pickle
import random
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxd2d.errors import InputError
from jaxd2d.plugins.names import name_of

Computed = list[str | bytes]  # a trace's text, and then its arrays
_CLOCKS = {*map(id, (time, time.time, time.time_ns, datetime, datetime.datetime))}
_timed: set[int] = set()  # the texts of traces that stayed the same into the next second


class NotPure(InputError):
    """A function computes something else each time that it is called."""


def _random_state(reached: list[Any]) -> bytes:
    states: list[Any] = [np.random.get_state(legacy=False), random.getstate()]
    for value in reached:
        if isinstance(value, np.random.BitGenerator):
            states.append(value.state)
        elif isinstance(value, random.Random):
            states.append(super(random.Random, value).getstate())
    return pickle.dumps(states)


def _agrees(first: Computed, trace: Callable[[], Computed], reached: list[Any]) -> bool:
    """A draw from a few values may repeat by chance, so the generators are watched too."""
    started_s = time.monotonic()
    for _ in range(2):
        before = _random_state(reached)
        if trace() != first:
            return False
        if (after := _random_state(reached)) == before:
            return True
    time.sleep(2 * (time.monotonic() - started_s))
    return _random_state(reached) != after  # if so, it is another thread that draws


def check_pure(
    function: Callable[..., Any], reached: list[Any], first: Computed, trace: Callable[[], Computed]
) -> None:
    """Compares the `first` trace of a function that reaches these values with a new one."""
    has_clock = not _CLOCKS.isdisjoint(map(id, reached))
    if has_clock and hash(first[0]) not in _timed:
        time.sleep(1 - time.time() % 1)  # a seed is often the time in whole seconds
    if not _agrees(first, trace, reached):
        raise NotPure(
            f"{name_of(function)} is not a pure function: it draws from NumPy or Python, counts "
            "its calls or reads the clock. JAX compiles one call, so every drop would get the same "
            "numbers. Draw from a JAX key, or write @jaxd2d.from_numpy above it."
        )
    if has_clock:
        _timed.add(hash(first[0]))
