"""Gains that the user brings, checked once and then read a batch at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxd2d.backend.pytrees import Scenario
from jaxd2d.errors import InputError
from jaxd2d.system.progress import notify

_CHECKED_AT_ONCE = 2**20
# Float32 reaches from 1e-38 to 1e38, and must hold gains times powers and thresholds.
_LEAST_OWN_GAIN, _MOST_GAIN = 1e-34, 1e20


def _agree(rows: np.ndarray) -> np.ndarray:
    """For each drop, whether all its rows are the same."""
    return np.asarray(np.isclose(rows, rows[:, :1], rtol=1e-5, atol=0).all(axis=(1, 2)))


def _is_transposed(gains: np.ndarray, cellular: int) -> np.ndarray:
    """Cellular links share a receiver, so their rows agree; in a transposed drop, their columns."""
    rows, columns = gains[:, :cellular], gains.mT[:, :cellular]
    # Some files leave out the gains among cellular UEs, which never share a channel.
    to_pairs, from_pairs = columns[:, :, cellular:], rows[:, :, cellular:]
    is_telling = (to_pairs != to_pairs[:, :1, :1]).any(axis=(1, 2))
    by_pairs = is_telling & _agree(to_pairs) & ~_agree(from_pairs)
    return np.asarray(by_pairs | (_agree(columns) & ~_agree(rows)))


class Gains:
    """Linear power gains `[drop, rx, tx]`, from `read_gains`. `numpy.asarray` loads them all.

    `scenario` has the sizes that fit them, and `labels` names each link.
    """

    def __init__(
        self,
        read: Callable[[np.ndarray], np.ndarray],
        drops: int,
        scenario: Scenario,
        labels: list[str] | None = None,
    ) -> None:
        self._read, self._drops, self.scenario = read, drops, scenario
        self.labels = labels or [str(link) for link in range(scenario.links)]

    def __len__(self) -> int:
        return self._drops

    def __getitem__(self, drops: Any) -> np.ndarray:
        """The drops at an index, a slice or an array of indices."""
        if isinstance(drops, tuple):
            raise TypeError("Index the drops alone, as in gains[0][1, 2].")
        is_plain = isinstance(drops, int | slice)  # these need no array as long as the file
        index = np.asarray(
            range(len(self))[drops] if is_plain else np.arange(len(self))[drops], int
        )
        distinct, position = np.unique(index, return_inverse=True)
        return self._read(distinct)[position.reshape(index.shape)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def _batches(self) -> Iterator[tuple[int, np.ndarray]]:
        size = max(_CHECKED_AT_ONCE // self.scenario.links**2, 1)
        return ((first, self[first : first + size]) for first in range(0, len(self), size))

    def _check(self, if_transposed: str) -> None:
        """Goes through every drop now, so that no fault turns up in the middle of the output."""
        cellular, remarks = self.scenario.cellular, set()
        for first, gains in self._batches():
            own = np.diagonal(gains, axis1=1, axis2=2)
            if gains.max() > _MOST_GAIN or ((own > 0) & (own < _LEAST_OWN_GAIN)).any():
                raise InputError(
                    f"No gain may be over {_MOST_GAIN:g}, and no link's own under "
                    f"{_LEAST_OWN_GAIN:g}. Check the unit, or scale gains and noise together."
                )
            if cellular > 1 and (is_transposed := _is_transposed(gains, cellular)).any():
                raise InputError(
                    f"Drop {first + is_transposed.argmax()} is transposed: cellular links share "
                    f"the eNB, yet their columns agree and their rows do not. {if_transposed}"
                )
            if not _agree(gains[:, :cellular, cellular:]).all():
                remarks.add(
                    f"The first {cellular} links, the cellular ones, do not share a receiver. "
                    "Check their number, and --drop-axis if the array is a cube."
                )
            if gains.min() > 10 and np.median(own) < np.median(gains):
                remarks.add("These look like path losses, not gains. Check the unit.")
        for remark in sorted(remarks):
            notify(f"Warning: {remark}")


def checked(gains: Gains, if_transposed: str) -> Gains:
    """`gains`, once every drop has been found fit to use."""
    gains._check(if_transposed)
    return gains


def as_gains(gains: Any, scenario: Scenario | None) -> Gains:
    """What `read_gains` returned, or an array `[rx, tx]` or `[drop, rx, tx]`, under a scenario."""
    if isinstance(gains, Gains):
        own, scenario = gains.scenario, scenario or gains.scenario
        if (scenario.cellular, scenario.pairs) != (own.cellular, own.pairs):
            raise InputError("The scenario's N and M are not those that the gains were read with.")
        return Gains(gains._read, len(gains), scenario, gains.labels)
    if not isinstance(scenario, Scenario):
        raise InputError("An array of gains needs a Scenario, to say how many links are cellular.")
    try:
        array, links = np.asarray(gains), scenario.links
    except ValueError:
        raise InputError("The gains' rows differ in length.") from None
    if array.ndim not in (2, 3) or array.shape[-2:] != (links, links) or not array.size:
        raise InputError(
            f"With {links} links, gains must be [rx, tx] or [drop, rx, tx] of that size, "
            f"not of shape {array.shape}."
        )
    if array.dtype.kind not in "biuf" or not (array.min() >= 0 and np.isfinite(array.max())):
        raise InputError(
            "Gains must be linear powers: real, finite and not negative. For dB, amplitudes or "
            "missing values, pass the array through read_gains."
        )
    drops = array.reshape(-1, links, links)
    found = Gains(lambda index: drops[index].astype(float), len(drops), scenario)
    return checked(found, "Swap the last two axes.")
