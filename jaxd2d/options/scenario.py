"""The options that describe the cells and their radio."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from jaxd2d.errors import InputError, unknown_name
from jaxd2d.options.limits import (
    LAYOUTS,
    MAX_CHANNEL_GAINS,
    MAX_CHANNELS,
    MAX_LINKS,
    MAX_SLOTS,
    MAX_SPEED_KMH,
)
from jaxd2d.options.spec import Options, choice, count, divisible, is_traced, number, switch

# docs/paper.md says how this reading of the paper was chosen.
_FITTED = {
    "los": "never",
    "enb_los": "always",
    "placement": "radius",
    "pair_placement": "edge",
    "noise_dbm": -116.45,  # over 180 kHz
}
PRESETS = "default", "fitted"
# The options that say where devices stand, and those that make gains of that.
PLACING = "cell_radius_m", "inner_radius_m", "pair_distance_m", "placement", "pair_placement"
PROPAGATING = """min_distance_m enb_height_m device_height_m carrier_ghz path_loss d2d_path_loss
path_loss_exponent path_loss_at_1m_db los enb_los shadowing shadowing_sigma_db fading""".split()
SIZES = "cellular", "pairs", "channels"
THERMAL_NOISE = "bandwidth_mhz", "noise_figure_db", "noise_band"
MOVING = "slot_ms", "speed_kmh", "fade_correlation"
_PATH_LOSSES = "m2135", "tr38901", "tr37885", "p1411", "log-distance"


def preset_options(name: Any) -> dict[str, Any]:
    """The options that a preset sets: none for None. All set the same ones, and undo each other."""
    if name is not None and not (isinstance(name, str) and name in PRESETS):
        raise unknown_name("preset", name, PRESETS)
    if name == "default":
        return {option: getattr(Scenario, option) for option in _FITTED}
    return dict(_FITTED) if name else {}


@divisible
@dataclass(frozen=True, kw_only=True)
class Scenario(Options):
    """The cell to simulate: its sizes, where devices stand, and how signals propagate.

    One eNB serves N cellular UEs (`cellular`) on K uplink channels (`channels`), which M D2D pairs
    (`pairs`) may reuse. The other fields set the placement, powers, path loss, fading and noise,
    and what allocators know of the gains. docs/options.md lists each with its default. Fields are
    given by keyword, and a name ends in its unit, as `cell_radius_m` and `d2d_power_dbm` do. The
    defaults are the paper's where it states one; docs/model.md gives the reasons for the rest.

    With `cells` at 7 or 19 there are so many hexagonal cells, each with an eNB, N UEs and M pairs
    on the same K channels. Gains of your own may have any number of cells. See docs/cells.md.

    With `slots` over 1, each drop starts an episode of so many time slots, in which the links move
    at `speed_kmh` and their fades change. See docs/time.md.

    A scenario cannot be changed; `replace` makes a changed copy. It is a pytree whose real numbers
    are leaves, so a new power or radius needs no new compilation. Sizes and choices are static.

    Raises:
        InputError: If a value is out of range, or two values contradict each other.

    Example:
        >>> import jaxd2d
        >>> cell = jaxd2d.Scenario(cellular=10, pairs=50, channels=10)
        >>> cell.links, cell.cell_radius_m
        (60, 500.0)

    References:
        H. Zhang, L. Song and Z. Han, "Radio Resource Allocation for Device-to-Device Underlay
        Communication Using Hypergraph Theory", IEEE Transactions on Wireless Communications,
        vol. 15, no. 7, pp. 4852-4861, 2016. arXiv:1604.03246.
    """

    cellular: int = count(30, 0, MAX_LINKS, "Cellular UEs, N.", "-N")
    pairs: int = count(30, 0, MAX_LINKS, "D2D pairs, M.", "-M")
    channels: int = count(20, 1, MAX_CHANNELS, "Channels, K.", "-K")
    cells: int = count(
        1, 1, MAX_LINKS, "Cells, each with N UEs and M pairs: 1, 7 or 19, or any for your gains."
    )
    wrap_around: str = switch("Whether the layout repeats, so that no cell lies at its edge.")

    cell_radius_m: float = number(500.0, 0.01, 1e5, "m", "Farthest transmitter from its eNB.")
    inner_radius_m: float = number(10.0, 0, 1e5, "m", "Nearest transmitter to its eNB.")
    pair_distance_m: float = number(20.0, 0, 1e5, "m", "Longest D2D link.")
    min_distance_m: float = number(3.0, 0.01, 1e5, "m", "Shorter paths are raised to this.")
    placement: str | Callable[..., Any] = choice(
        "area", "radius", help="What transmitters are uniform in.", or_function=True
    )
    pair_placement: str = choice(
        "area",
        "radius",
        "edge",
        help="What D2D receivers are uniform in; edge puts each at pair_distance_m.",
    )
    # Path loss takes the logarithm of the height above 1 m.
    enb_height_m: float = number(10.0, 1.01, 1000, "m", "Height of the eNB.")
    device_height_m: float = number(1.5, 1.01, 1000, "m", "Height of every device.")

    cellular_power_dbm: float = number(23.0, -100, 100, "dBm", "Cellular transmit power.")
    d2d_power_dbm: float = number(13.0, -100, 100, "dBm", "D2D transmit power.")
    open_loop_p0_dbm: float | None = number(
        None, -200, 100, "dBm", "A UE sends this plus α times its loss, up to cellular_power_dbm."
    )
    open_loop_alpha: float = number(0.8, 0, 1, "", "That α: the share of its loss a UE makes up.")
    carrier_ghz: float = number(2.3, 0.01, 1000, "GHz", "Carrier frequency.")

    path_loss: str | Callable[..., Any] = choice(
        *_PATH_LOSSES, help="Path-loss model.", or_function=True
    )
    d2d_path_loss: str | Callable[..., Any] | None = choice(
        *_PATH_LOSSES,
        help="The same for paths that end at a device; unset, it follows path_loss.",
        or_function=True,
        optional=True,
    )
    path_loss_exponent: float = number(3.5, 0, 10, "", "Exponent of log-distance.")
    path_loss_at_1m_db: float | None = number(
        None, -100, 200, "dB", "Loss of log-distance at 1 m, in place of that of free space."
    )
    los: str = choice("drawn", "always", "never", help="Which paths are line of sight.")
    enb_los: str | None = choice(
        "drawn",
        "always",
        "never",
        help="The same for paths into the eNB; unset, it follows los.",
        optional=True,
    )
    shadowing: str = choice("none", "log-normal", help="Shadowing.")
    shadowing_sigma_db: float | None = number(
        None, 0, 30, "dB", "Deviation of log-normal shadowing, in place of the model's."
    )
    fading: str | Callable[..., Any] = choice(
        "rayleigh",
        "none",
        "selective",
        help="Small-scale fading; selective is Rayleigh, drawn for each channel.",
        or_function=True,
    )
    csi: str = choice(
        "perfect",
        "large-scale",
        "stale",
        help="What allocators know: the true gains, those without fading, or an earlier fade.",
    )
    csi_correlation: float = number(
        0.9, 0, 1, "", "Correlation of a stale fade's amplitude with the true one."
    )

    bandwidth_mhz: float = number(20.0, 1e-6, 1e6, "MHz", "Bandwidth of all K channels together.")
    noise_figure_db: float = number(5.0, 0, 100, "dB", "Receiver noise figure.")
    noise_band: str = choice("channel", "whole", help="Band that a receiver's noise spans.")
    noise_dbm: float | None = number(
        None, -330, 100, "dBm", "Noise power on a channel, in place of thermal noise."
    )

    slots: int = count(1, 1, MAX_SLOTS, "Time slots in the episode that each drop starts.")
    slot_ms: float = number(1.0, 0.001, 1e5, "ms", "Length of a slot.")
    speed_kmh: float = number(3.0, 0, MAX_SPEED_KMH, "km/h", "Speed of every link.")
    fade_correlation: float | None = number(
        None, -1, 1, "", "Correlation of a fade's amplitude from slot to slot, whatever the speed."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.links > MAX_LINKS:
            links = "cellular + pairs" if self.cells == 1 else "cells x (cellular + pairs)"
            raise InputError(f"{links} is {self.links}; the limit is {MAX_LINKS} links.")
        if self.is_selective and (gains := self.channels * self.links**2) > MAX_CHANNEL_GAINS:
            raise InputError(
                f"With gains for each channel, K x V x V is {gains:,}; the limit is "
                f"{MAX_CHANNEL_GAINS:,}. Use fewer links or channels."
            )
        if self.csi == "stale" and callable(self.fading):
            raise InputError(
                "csi stale ages a Rayleigh fade, so it does not go with a fading of your own. "
                "Use csi perfect or large-scale."
            )
        if not (is_traced(self.inner_radius_m) or is_traced(self.cell_radius_m)):
            self._check_radii(self.inner_radius_m, self.cell_radius_m)

    def _check_radii(self, inner_m: float, outer_m: float) -> None:
        if inner_m > outer_m:
            raise InputError(
                f"inner_radius_m ({inner_m:g}) must not exceed cell_radius_m ({outer_m:g}). "
                "Both are in metres, not km."
            )
        if self.cells > 1 and inner_m > (side_m := outer_m * math.sqrt(3) / 2):
            raise InputError(
                f"inner_radius_m ({inner_m:g}) does not fit the hexagon: at cell_radius_m = "
                f"{outer_m:g}, its sides are {side_m:g} m from the eNB."
            )

    @classmethod
    def preset(cls, name: str, **changes: Any) -> Self:
        """Makes a scenario from a named set of radio options.

        Args:
            name: "default", or "fitted" for the radio that was fitted to the numbers in the paper.
                docs/paper.md says what it sets, and how it was chosen.
            **changes: Options that win over the preset's.

        Returns:
            The scenario.

        Raises:
            InputError: If the preset or an option is unknown, or a value is out of range.

        Example:
            >>> import jaxd2d
            >>> cell = jaxd2d.Scenario.preset("fitted", pairs=50)
            >>> cell.pairs, cell.enb_los
            (50, 'always')
        """
        return cls().replace(**preset_options(name) | changes)

    @property
    def links(self) -> int:
        """V = cells x (N + M)."""
        return self.cells * (self.cellular + self.pairs)

    @property
    def all_cellular(self) -> int:
        """The UEs of all the cells, which are the first links."""
        return self.cells * self.cellular

    @property
    def is_open_loop(self) -> bool:
        """Whether a UE's full power follows its loss."""
        return self.open_loop_p0_dbm is not None

    @property
    def is_selective(self) -> bool:
        """Whether each channel has gains of its own."""
        return self.fading == "selective"

    @property
    def path_losses(self) -> dict[str, Any]:
        """The options that name a path loss or hold one of yours."""
        return {"path_loss": self.path_loss, "d2d_path_loss": self.d2d_path_loss}

    @property
    def functions(self) -> dict[str, Callable[..., Any]]:
        """The options that hold a function of yours."""
        return {name: vars(self)[name] for name in _STAGES if callable(vars(self).get(name))}

    def without_functions(self) -> Self:
        """A copy with the default in place of each function of yours."""
        return self.unchecked(**{name: getattr(Scenario, name) for name in self.functions})


def check_layout(scenario: Scenario) -> None:
    """Refuses to place devices in a count of cells that has no layout."""
    if scenario.cells not in LAYOUTS:
        raise InputError(
            f"There is no layout of {scenario.cells} cells. Set cells to 1, 7 or 19; other counts "
            "are for gains or positions of your own."
        )


def check_motion(scenario: Scenario, has_gains: bool = False) -> None:
    """Refuses episodes in which fades should change, if there is no rule for that."""
    if scenario.slots == 1 or not (has_gains or callable(scenario.fading)):
        return
    speed_kmh = scenario.speed_kmh
    if is_traced(speed_kmh) or speed_kmh or scenario.fade_correlation is not None:
        which = "gains or positions that you give" if has_gains else "a fading of your own"
        untraced = " The speed must not be traced." if is_traced(speed_kmh) else ""
        raise InputError(
            f"With slots = {scenario.slots}, links move and fades change, and there is no rule for "
            f"that under {which}. Set slots to 1, or hold each drop still with speed_kmh 0 and no "
            f"fade_correlation.{untraced}"
        )


_STAGES = [name for name, spec in Scenario.specs().items() if spec.takes_function]
