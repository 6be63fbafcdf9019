"""Deals a user's drops into three sets, so that a score is for what tuning has not seen."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jaxd2d.readers.gains import Gains, fades_of

_LEAST_TO_HOLD_OUT = 8


class Split(IntEnum):
    """What a drop is for."""

    TRAINING = 0
    CHOOSING = 1
    SCORING = 2


class Partition(NamedTuple):
    """The members of each `Split`. A member is a layout with all its fades, or else one drop."""

    members: list[np.ndarray] | None = None  # None for random drops, which never run out
    fades: int = 1  # the drops of a member
    shared_layouts: int = 0  # that all three sets draw on, if there are too few to hold any out

    @property
    def is_held_out(self) -> bool:
        """Whether the sets have no drop in common."""
        return not self.members or self.members[Split.TRAINING] is not self.members[Split.SCORING]

    def drops(self, split: Split, number: np.ndarray) -> np.ndarray:
        """The user's index of a set's nth drops. Members repeat in turn, with their next fade."""
        assert self.members
        rounds, member = np.divmod(number, len(self.members[split]))
        return np.asarray(self.members[split][member] * self.fades + rounds % self.fades)

    def distinct(self, split: Split, count: int) -> int:
        """How many of the first `count` drops of a set are independent of each other."""
        return min(count, len(self.members[split])) if self.members and self.is_held_out else count


def splits_of(gains: Gains | None, seed: int) -> Partition:
    """Half for training, a quarter for choosing and a quarter for scoring."""
    if gains is None:
        return Partition()
    fades, shared_layouts = fades_of(gains), 0
    if fades > 1 and len(gains) // fades < _LEAST_TO_HOLD_OUT:
        fades, shared_layouts = 1, len(gains) // fades
    count = len(gains) // fades
    shuffled = np.random.default_rng(seed).permutation(count)
    if count < _LEAST_TO_HOLD_OUT:
        return Partition([shuffled] * len(Split), fades, shared_layouts)
    return Partition(np.split(shuffled, [count // 2, count * 3 // 4]), fades, shared_layouts)
