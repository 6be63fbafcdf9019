"""Lets the host hear from a long episode, and stop it. Compiled code cannot be interrupted."""

import itertools
import time
import weakref

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxd2d.errors import InputError

_BEAT_EVERY_S, _MOST_GROWTH = 0.2, 4
_tokens = itertools.count()
_pulses: weakref.WeakValueDictionary[int, "Pulse"] = weakref.WeakValueDictionary()


class Pulse:
    """How far one task's episodes have got."""

    def __init__(self, slots: int, episodes_at_once: int) -> None:
        self.episodes = 0.0  # played, with their fractions
        self.is_stopped = False
        self.token = np.int32(next(_tokens) % 2**31)  # by which the program names it
        self._slots, self._episodes_at_once = slots, episodes_at_once
        self._last: tuple[int, float] | None = None  # slot and time of the last beat
        self._gap = 1.0
        _pulses[int(self.token)] = self

    def beat(self, slot: int) -> int:
        """Notes that a slot is reached, and gives the slot to report next."""
        if self.is_stopped:
            raise InputError("The run was stopped.")
        now_s = time.perf_counter()
        if self._last:
            played, taken_s = (slot - self._last[0] - 1) % self._slots + 1, now_s - self._last[1]
            self.episodes += self._episodes_at_once * played / self._slots
            self._gap = min(played * _BEAT_EVERY_S / taken_s, _MOST_GROWTH * self._gap, self._slots)
        self._last = slot, now_s
        return slot + max(int(self._gap), 1)


def _beat(token: np.ndarray, slot: np.ndarray) -> np.int32:
    return np.int32(_pulses[int(token)].beat(int(slot)))


def next_beat(token: Array, slot: Array, due: Array) -> Array:
    """On the device: reports this slot if it is `due`, and gives the one that is due from now."""
    form = jax.ShapeDtypeStruct((), np.int32)
    return lax.cond(slot == due, lambda: jax.pure_callback(_beat, form, token, slot), lambda: due)
