"""Gains that are read a batch at a time."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from jaxd2d.errors import InputError
from jaxd2d.host.notices import warn
from jaxd2d.options.scenario import PLACING, PROPAGATING, Scenario
from jaxd2d.options.spec import stated_options
from jaxd2d.radio.fading import PathGains, shapes_of

Read = Callable[[np.ndarray], np.ndarray]  # the drops at increasing indices


class Drawing(NamedTuple):
    """How gains follow from positions."""

    again: Callable[[Scenario], "Gains"]  # at the same positions, under another radio
    fades: int  # the drops of each layout, which stand together
    is_on_layout: bool  # whether the eNBs are where the scenario would put them
    warnings: list[str]  # about that radio at these positions


class Gains:
    """Linear power gains of your own, as `read_gains` returns them.

    They are read from their source a batch at a time, so leave that array or file as it is while
    they are in use. `len(gains)` is the number of drops. `gains[i]` loads one drop, a slice or an
    array of indices loads several, and `numpy.asarray(gains)` loads them all.

    All drops together are `[drop, rx, tx]`, or `[drop, channel, rx, tx]` if each channel has its
    own gains. Entry `[i, j]` of a matrix is the power at link i's receiver over the power that
    link j sends: a plain ratio, not dB.

    Attributes:
        scenario: The cells, N, M and K that fit the gains, with the transmit powers and the noise.
            For positions it has the radio too. A run draws their gains again, under the
            scenario that it is given and your functions as they are then.
        labels: A name for each of the V links, cellular UEs first.

    Example:
        >>> from jaxd2d import read_gains
        >>> drop = np.array([[1e-7, 1e-10], [1e-11, 1e-6]])
        >>> gains = read_gains(np.stack([drop, 2 * drop, 3 * drop]), Scenario(cellular=1))
        >>> len(gains), gains[1].shape, gains.labels
        (3, (2, 2), ['0', '1'])
    """

    def __init__(
        self,
        read: Read,
        drops: int,
        scenario: Scenario,
        labels: list[str] | None = None,
        read_known: Read | None = None,
        read_uplink: Read | None = None,
    ) -> None:
        if scenario.is_open_loop and read_uplink is None:
            check_unfaded(scenario)
        self._read_uplink = read_uplink
        self._read, self._read_known, self._drops, self.scenario = read, read_known, drops, scenario
        self.labels = labels or [str(link) for link in range(scenario.links)]
        self._read_with: Scenario | None = None  # what `read_gains` was given
        self._exported: dict[str, Any] = {}  # the options that were taken from an export
        self._drawing: Drawing | None = None

    def __len__(self) -> int:
        return self._drops

    def _take(self, read: Read, drops: Any) -> np.ndarray:
        if isinstance(drops, tuple):
            raise TypeError("Index the drops alone, as in gains[0][1, 2].")
        if isinstance(drops, int | slice):  # these and plain indices need no array of all drops
            index = np.asarray(range(len(self))[drops], int)
        else:
            index = np.asarray(drops)
            if not (index.dtype.kind in "iu" and ((index >= 0) & (index < len(self))).all()):
                index = np.arange(len(self))[drops]
        if not index.size:
            return np.zeros((*index.shape, *shapes_of(self.scenario).true))
        if isinstance(drops, slice) and index[0] <= index[-1]:
            return read(index)
        distinct, position = np.unique(index, return_inverse=True)
        return read(distinct)[position.reshape(index.shape)]

    def __getitem__(self, drops: Any) -> np.ndarray:
        """The drops at an index, a slice or an array of indices."""
        drawing = self._drawing if self.scenario.functions else None  # which may have been edited
        read = drawing.again(self.scenario)._read if drawing else self._read
        return np.array(self._take(read, drops), float)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


def check_unfaded(scenario: Scenario) -> None:
    """An open loop may go by given gains only if those are said to have no fading."""
    if scenario.fading != "none":
        advice = (
            "" if scenario.is_selective else " If these gains have no fading, set fading to none."
        )
        raise InputError(
            "open_loop_p0_dbm needs each UE's loss without fading, which an array of gains lacks. "
            "It works on random drops, and on positions or an export as they are read from a file."
            + advice
        )


def paths_of(gains: Gains, drops: Any) -> PathGains:
    """Some drops in float32, with what allocators and an open loop know of them."""
    uplink = gains._read_uplink or (lambda drops: gains._read(drops).diagonal(0, -2, -1))
    reads = gains._read, gains._read_known, uplink if gains.scenario.is_open_loop else None
    return PathGains(*(read and np.asarray(gains._take(read, drops), np.float32) for read in reads))


def exported_options(gains: Gains) -> frozenset[str]:
    """The options of the gains' scenario that came from an export, and not from the user."""
    return frozenset(gains._exported)


def fades_of(gains: Gains) -> int:
    """How many consecutive drops share a layout, and so are not independent."""
    return gains._drawing.fades if gains._drawing else 1


def from_each_layout(gains: Gains, fades: int, drops: slice) -> PathGains:
    """`paths_of`, counting only the first `fades` drops of each layout."""
    layout, fade = np.divmod(np.arange(drops.start, drops.stop), fades)
    return paths_of(gains, layout * fades_of(gains) + fade)


def unread_among(names: Collection[str], gains: Gains) -> str | None:
    """A warning of those of these options that can have no effect on the gains."""
    scenario, drawing = gains.scenario, gains._drawing
    read = {*PROPAGATING} if drawing else set()
    if scenario.is_selective or (scenario.is_open_loop and scenario.fading == "none"):
        read.add("fading")
    if drawing and drawing.is_on_layout:
        read |= {"wrap_around", "cell_radius_m"}
    unread = [x for x in (*PLACING, "wrap_around", *PROPAGATING) if x in names and x not in read]
    held = "positions" if drawing else "gains"
    return f"{', '.join(unread)} cannot change {held} that are given." if unread else None


def scenario_for_gains(
    scenario: Scenario, channels: int | None, known_as: tuple[str, float] = ("perfect", 0)
) -> Scenario:
    """The scenario for gains of so many channels, or common to all, that are known under a csi."""
    if channels is None and scenario.is_selective and scenario.channels > 1:
        raise InputError(
            "Selective fading needs gains with a channel axis, and these are the same on every "
            "channel. Leave out that fading or, if they have such an axis, name it with --axes."
        )
    if channels not in (None, scenario.channels):
        raise InputError(
            f"The gains are for {channels} channels, but K is {scenario.channels}. "
            f"Make it {channels}."
        )
    is_same = scenario.csi == known_as[0] and (
        scenario.csi != "stale" or scenario.csi_correlation == known_as[1]
    )
    if scenario.csi != "perfect" and not is_same:
        raise InputError(
            f"csi {scenario.csi} has to be drawn along with the fading, and these gains have "
            "theirs. It works on random drops, on positions, and as `jaxd2d export` stored it."
        )
    flat = "rayleigh" if scenario.is_selective else scenario.fading
    return scenario.replace(fading=flat if channels is None else "selective")


def with_scenario(gains: Gains, scenario: Scenario) -> Gains:
    """The same gains or positions, under another scenario of the same sizes."""
    before = gains.scenario
    if (scenario.cellular, scenario.pairs) != (before.cellular, before.pairs):
        raise InputError(
            f"The scenario's N and M are not those that the gains were read with, "
            f"{before.cellular} and {before.pairs}. Leave the scenario out, or start from "
            "gains.scenario."
        )
    if scenario.cells != before.cells:
        raise InputError(
            f"The scenario has {scenario.cells} cell(s), and the gains were read with "
            f"{before.cells}. Leave the scenario out, or start from gains.scenario."
        )
    if drawing := gains._drawing:
        changed_gains = drawing.again(scenario)
        assert changed_gains._drawing
        if before.wrap_around == scenario.wrap_around != changed_gains.scenario.wrap_around:
            raise InputError(
                "These positions wrap around on the layout of cell_radius_m = "
                f"{before.cell_radius_m:g}. Keep that radius, or set wrap_around to off."
            )
        warnings = [
            warning
            for warning in changed_gains._drawing.warnings
            if warning not in drawing.warnings
        ]
    else:
        channels, warnings = before.channels if before.is_selective else None, []
        fitted = scenario_for_gains(scenario, channels, (before.csi, before.csi_correlation))
        known = None if fitted.csi == "perfect" else gains._read_known
        changed_gains = Gains(
            gains._read, len(gains), fitted, gains.labels, known, gains._read_uplink
        )
        changed_gains._exported = {
            k: v for k, v in gains._exported.items() if getattr(fitted, k) == v
        }
    changed = [k for k in stated_options(scenario) if getattr(scenario, k) != getattr(before, k)]
    for warning in filter(None, [*warnings, unread_among(changed, changed_gains)]):
        warn(warning)
    return changed_gains
