"""The options that steer allocators."""

import math
from dataclasses import dataclass
from typing import Any

from jaxd2d.errors import InputError
from jaxd2d.options.limits import MAX_Q, MAX_SLOTS, MAX_STRONG_Q
from jaxd2d.options.spec import (
    Options,
    Spec,
    check_count,
    choice,
    count,
    divisible,
    number,
    numbers,
    plain_values,
    shape_of,
)

THRESHOLDS = ("delta_c_db", "delta_d_db", "eta_c_db", "eta_d_db")
SLOPES = ("snr_slope_c", "snr_slope_d")
OFFSETS = "threshold_offsets_db"
FLOORS = ("protect_sinr_db", "protect_d2d_sinr_db")
PER_LINK = {"link_weights": "weights", OFFSETS: "offsets"}  # and what messages call their numbers


def _threshold(help: str) -> Any:
    return number(20.0, -150, 150, "dB", help)


def _slope(where: str) -> Any:
    # Unset, since a loop that trains a whole `Settings` takes steps far too large for a slope.
    help = f"dB that δ and η rise for each dB of a link's SNR, {where}."
    return number(None, -10, 10, "", help)


def _parse_q(name: str, value: Any) -> int | str:
    if isinstance(value, str) and value == "all":
        return value
    return check_count(f"{name}, unless it is 'all',", value, 1, MAX_Q)


@divisible
@dataclass(frozen=True, kw_only=True)
class Settings(Options):
    """The options of the allocators: thresholds, objective, SINR floors and power control.

    A `Scenario` describes the cell, and `Settings` say how to allocate in it. The paper's
    algorithms read the SIR thresholds δ and η, which are in dB and have one value at the eNB
    (`delta_c_db`, `eta_c_db`) and one at a pair's receiver (`delta_d_db`, `eta_d_db`). They also
    read `q`, the most interferers in a hyperedge. The defaults are the paper's: 20 dB, and Q = 2.
    Fields are given by keyword, and docs/options.md lists them all.

    A link's δ and η, in dB, are those of its kind, plus its kind's slope (`snr_slope_c` or
    `snr_slope_d`) times its SNR in dB, plus its entry in `threshold_offsets_db`. The offsets may be
    a traced array. With `colour_choice="best"`, a link takes the open channel that adds most to the
    objective, in place of a random one.

    Among several cells, `coordination` says whether the allocator runs in each cell, blind to the
    others, or once on all the links. Weights and offsets have a number for each link of every cell.

    In an episode of several slots, `reallocate_every` says how long an allocation is held, and
    `fairness_window` raises the weights of the links that have had little. Neither bears on a call
    of `allocate`, which makes one allocation.

    Settings cannot be changed; `replace` makes a changed copy. They are a pytree whose real numbers
    are leaves, so a new threshold needs no new compilation. Choices, such as `q`, are static. A
    slope, like the offsets, is a leaf only if you give it, even as 0. Otherwise it is None, which
    counts as 0 and gets no gradient.

    Raises:
        InputError: If a value is out of range, or the strong rule is given a `q` over 4.

    Example:
        >>> import jaxd2d
        >>> settings = jaxd2d.Settings(q="all", eta_d_db=15)
        >>> settings.eta_d_db, settings.eta_c_db
        (15.0, 20.0)
    """

    delta_c_db: float = _threshold("SIR under which one interferer makes an edge, at the eNB.")
    delta_d_db: float = _threshold("SIR under which one interferer makes an edge, at a pair.")
    eta_c_db: float = _threshold("SIR under which Q interferers make a hyperedge, at the eNB.")
    eta_d_db: float = _threshold("SIR under which Q interferers make a hyperedge, at a pair.")
    q: int | str = Spec("Most interferers in a hyperedge: a number, or all.", _parse_q, "Q").field(
        2
    )
    rule: str = choice(
        "weak", "strong", help="Whether all or any of a hyperedge's other members block a channel."
    )
    monodegree: str = choice("exact", "greedy", "degree", help="What Algorithm II orders by.")

    snr_slope_c: float | None = _slope("at the eNB")
    snr_slope_d: float | None = _slope("at a pair")
    threshold_offsets_db: tuple[float, ...] | None = numbers(
        -150, 150, "dB", "dB added to each link's δ and η, such as 3,0,-3; or none."
    )
    colour_choice: str = choice(
        "random", "best", help="Which open channel a link takes; best adds most to the objective."
    )

    coordination: str = choice(
        "per-cell", "central", help="Whether each cell allocates alone, or one run sees them all."
    )

    objective: str = choice(
        "capacity",
        "proportional-fair",
        help="What search, optimal, tune and the best colour maximise.",
    )
    cellular_weight: float = number(
        1.0, 0, 1e6, "", "Weight of a cellular UE in the objective; a pair's is 1."
    )
    link_weights: tuple[float, ...] | None = numbers(
        0, 1e6, "", "A further weight for each link, such as 2,1,1."
    )
    protect_sinr_db: float | None = number(
        None,
        -100,
        150,
        "dB",
        "Search, optimal and matching serve the UEs that can reach this SINR, and keep them there.",
    )
    protect_d2d_sinr_db: float | None = number(
        None, -100, 150, "dB", "They serve a pair at this SINR or not at all."
    )
    power_control: str = choice(
        "none",
        "wmmse",
        "joint",
        help="wmmse sets powers after any allocator; joint, within search and matching.",
    )
    effort: float = number(
        1.0, 0.01, 10_000, "", "Work that search and optimal do, relative to the default."
    )
    fplinq_rounds: int = count(
        25, 1, 10_000, "Rounds of each of fplinq's two relaxations a channel."
    )

    reallocate_every: int = count(
        1, 1, MAX_SLOTS, "Slots for which an allocation is held, with its powers."
    )
    fairness_window: float | None = number(
        None, 1, MAX_SLOTS, "slots", "A link's weight is divided by its mean rate over this long."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rule == "strong" and self.q not in range(1, MAX_STRONG_Q + 1):
            raise InputError(
                f"The strong rule has to find every hyperedge, which is out of reach at q = "
                f"{self.q}. Use q up to {MAX_STRONG_Q}, or the weak rule."
            )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Settings) and values_in_force(self) == values_in_force(other)

    def __hash__(self) -> int:
        return hash(tuple(values_in_force(self).values()))

    @property
    def slopes(self) -> dict[str, float]:
        """The UEs' slope and the pairs' by name, with 0 for one that was not given."""
        given = {name: getattr(self, name) for name in SLOPES}
        return {name: 0.0 if slope is None else slope for name, slope in given.items()}

    @property
    def has_floor(self) -> bool:
        """Whether either kind of link has a floor on its SINR."""
        return self.protect_sinr_db is not None or self.protect_d2d_sinr_db is not None


def values_in_force(settings: Settings) -> dict[str, Any]:
    """`plain_values`, with 0 for a slope that was not given."""
    return plain_values(settings.unchecked(**settings.slopes))


def runs_of(cells: int, settings: Settings) -> int:
    """How often an allocator runs on a drop of so many cells."""
    return cells if cells > 1 and settings.coordination == "per-cell" else 1


def check_numbers(settings: Settings, links: int) -> None:
    """Refuses a list without a number for each link, and what a diverged optimiser leaves."""
    values = plain_values(settings)
    for name, noun in PER_LINK.items():
        if values[name] is not None and (shape := shape_of(values[name])) != (links,):
            held = f"{shape[0]} {noun}" if len(shape) == 1 else f"the shape {shape}"
            is_typed = shape == (1,) and isinstance(values[name], tuple)
            hint = " Within one value of --vary, put spaces between them." if is_typed else ""
            raise InputError(
                f"{name} has {held} for {links} links. Give one for each, or none.{hint}"
            )
    for name, value in values.items():
        for entry in value if isinstance(value, tuple) else [value]:
            if isinstance(entry, float) and not math.isfinite(entry):
                raise InputError(f"{name} must be finite, and holds {entry}.")
