"""One record for each allocator. Nothing here imports JAX, so that `--help` can list them."""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple

from jaxd2d.errors import InputError, unknown_name
from jaxd2d.options.limits import MAX_EXACT_LINKS, MAX_LINKS, MAX_OPTIMAL_LINKS
from jaxd2d.options.settings import (
    FLOORS,
    OFFSETS,
    SLOPES,
    THRESHOLDS,
    Settings,
    check_numbers,
    runs_of,
)
from jaxd2d.plugins.names import labelled, name_of

# The settings that some allocators read and others do not.
_EXTENSIONS = *SLOPES, OFFSETS, "colour_choice"
COLOURING = *THRESHOLDS, *_EXTENSIONS, "q", "rule", "monodegree"
WEIGHTS = "cellular_weight", "link_weights", "fairness_window"
OBJECTIVE = "objective", *WEIGHTS


class OnHost(NamedTuple):
    """How an allocator goes on, outside any compiled program, in cells too large for its own."""

    past_links: int
    # Within this package. It has `host_problem(key, network, settings)`, which runs under jit, and
    # `solve(that problem, settings)`, which gives the allocation.
    module: str
    options: tuple[str, ...] = ()  # which it reads only there


@dataclasses.dataclass(frozen=True)
class Allocator:
    """A function `(key, drop, settings) -> Allocation`, and what the rest must know of it."""

    name: str
    # A built-in one is named as module:NAME within this package, and takes a `Network`.
    function: str | Callable[..., object]
    # Raise it when a change gives other channels on the same drop. Stored totals of another
    # revision are redone, not extended. The paper's two algorithms never change.
    revision: int | None = 1
    keeps_floors: bool = False
    sets_powers: bool = False  # under joint power control
    without_floor: str = ""  # what a user is told, if joint power control then changes nothing
    proves_bound: bool = False  # at full power, on the gains that it knows
    runs_centrally: bool = True  # on several cells at once, with a UE of each on a channel
    most_links: int = MAX_LINKS  # in one run
    on_host: OnHost | None = None
    thresholds: tuple[str, ...] = ()  # which `tune` may move
    options: tuple[str, ...] = ()  # the settings that it reads, floors and power control apart
    reads_gains: bool = True
    takes_turns: bool = False  # in an episode, by a fourth argument: how often it has decided
    cost: float = 1  # roughly, its time over Algorithm II's, to size a card's first batch by
    libraries: tuple[str, ...] = ()  # besides JAX and NumPy, whose versions bear on its results

    @property
    def is_plugin(self) -> bool:
        """Whether it is a user's function."""
        return callable(self.function)

    def options_at(self, links: int, settings: Settings) -> set[str]:
        """The settings that a built-in one reads at this size, floors and power control apart."""
        options = {*self.options}
        if self.on_host and self.needs_host(links):
            options.update(self.on_host.options)
        has_best_colour = "colour_choice" in options and settings.colour_choice == "best"
        return options.union(OBJECTIVE) if has_best_colour else options

    def settings_read(self, links: int, settings: Settings) -> set[str]:
        """All that a built-in one is given of the settings. It cannot read another."""
        options = self.options_at(links, settings)
        options.update(FLOORS if self.keeps_floors else ())
        return options | {"power_control"} if self.sets_powers or self.on_host else options

    def needs_host(self, links: int) -> bool:
        """Whether it is solved on the host at this size, which takes seconds a drop."""
        return self.on_host is not None and links > self.on_host.past_links


BUILT_IN = {
    record.name: record
    for record in (
        Allocator(
            "graph",
            "algorithms:graph",
            thresholds=THRESHOLDS[:2],
            options=(*THRESHOLDS[:2], *_EXTENSIONS),
        ),
        Allocator("hypergraph", "algorithms:hypergraph", thresholds=THRESHOLDS, options=COLOURING),
        Allocator("no-d2d", "baselines:no_d2d", reads_gains=False, takes_turns=True),
        Allocator("random", "baselines:random_channel", reads_gains=False, takes_turns=True),
        Allocator(
            "search",
            "search.search:search",
            revision=4,
            keeps_floors=True,
            sets_powers=True,
            options=(*COLOURING, *OBJECTIVE, "effort"),
            cost=40,
        ),
        Allocator(
            "optimal",
            "optimal.subsets:optimal",
            revision=4,
            keeps_floors=True,
            proves_bound=True,
            runs_centrally=False,
            most_links=MAX_OPTIMAL_LINKS,
            options=OBJECTIVE,
            cost=40,
            libraries=("scipy",),
            on_host=OnHost(MAX_EXACT_LINKS, "optimal.bounded", (*COLOURING, "effort")),
        ),
        Allocator(
            "fplinq",
            "fplinq:fplinq",
            runs_centrally=False,
            options=(*WEIGHTS, "fplinq_rounds"),
            cost=10,
        ),
        Allocator(
            "matching",
            "pairing:matching",
            revision=3,
            runs_centrally=False,
            options=OBJECTIVE,
            keeps_floors=True,
            sets_powers=True,
            without_floor="lowers a power only to keep a floor, so without one it stays at full "
            "power",
        ),
        Allocator("sisa", "baselines:sisa", takes_turns=True),
    )
}

Choice = str | Callable[..., object]
Choices = Choice | Iterable[Choice] | Mapping[str, Choice]


def built_in_with(trait: str) -> list[str]:
    """The names of the built-in allocators that have a trait."""
    return [name for name, record in BUILT_IN.items() if getattr(record, trait)]


def allocator_of(choice: Choice) -> Allocator:
    """The record of a built-in allocator's name, or of a user's function."""
    if callable(choice):
        # It is told the floors and the power control, so it may heed them.
        return Allocator(name_of(choice), choice, None, keeps_floors=True, sets_powers=True)
    if isinstance(choice, str) and choice in BUILT_IN:
        return BUILT_IN[choice]
    raise unknown_name("allocator", choice, BUILT_IN, takes_function=True)


def by_label(allocators: Choices) -> dict[str, Allocator]:
    """Allocators under the labels that results carry: a mapping's keys, or their names."""
    choices = labelled("allocator", allocators)
    if not choices:
        raise InputError(f"Name at least one allocator: {', '.join(BUILT_IN)}.")
    return {label: allocator_of(choice) for label, choice in choices.items()}


def check_fit(
    allocators: Collection[Allocator], links: int, settings: Settings, cells: int, slots: int = 1
) -> None:
    """Refuses a size, a coordination or a power control that the allocators cannot take."""
    is_joint, runs = settings.power_control == "joint", runs_of(cells, settings)
    for allocator in allocators:
        if runs < cells and not allocator.runs_centrally:
            others = ", ".join(built_in_with("runs_centrally"))
            raise InputError(
                f"{allocator.name} cannot put UEs of several cells on a channel, as coordination "
                f"central needs. Use per-cell, or one of {others}."
            )
        if links // runs > allocator.most_links:
            raise InputError(
                f"{allocator.name} takes at most {allocator.most_links} links, and "
                f"{'this' if runs == 1 else 'each cell'} has {links // runs}. "
                "Use the allocator search, which comes close at any size."
            )
        if slots > 1 and allocator.on_host and allocator.needs_host(links // runs):
            raise InputError(
                f"With slots over 1, {allocator.name} takes at most "
                f"{allocator.on_host.past_links} links a cell, and this has {links // runs}. "
                "Use the allocator search, which comes close at any size."
            )
        if is_joint and allocator.proves_bound:
            raise InputError(
                f"{allocator.name} works at full power, so its bound does not hold under "
                "power_control joint. Leave it out, or run it apart."
            )
    if is_joint and not any(allocator.sets_powers for allocator in allocators):
        raise InputError(
            f"power_control joint needs the allocator {' or '.join(built_in_with('sets_powers'))}. "
            "For any other, set it to none or wmmse."
        )
    check_numbers(settings, links)
