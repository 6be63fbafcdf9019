"""Warns of what looks like a wrong unit or is out of range: in the options, or in the links."""

import collections
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxd2d.host.notices import warn
from jaxd2d.kernels.arrays import int32, row_sums
from jaxd2d.options.scenario import Scenario
from jaxd2d.plugins.names import name_of
from jaxd2d.radio.motion import stride_m
from jaxd2d.radio.path_loss import longest_links_m, out_of_range
from jaxd2d.radio.source import PaddedSource
from jaxd2d.run.job import Job
from jaxd2d.sim.step import State

_HARDLY_ANY = 0.01
_HARMLESS_WAY = 0.02  # of the cell's radius
_LEAST_LINKS_OF_A_KIND = 200  # to judge one kind of link while the other is sound


class LinkCounts(NamedTuple):
    """Numbers of links, summed over some drops."""

    ues: int
    pairs: int
    ues_above_noise: int
    pairs_above_noise: int
    above_min_distance: int  # these three are counted only under a user's placement
    ues_out_of_range: int  # of their path loss
    pairs_out_of_range: int


def link_counts(source: PaddedSource, state: State) -> Int[Array, "7"]:
    """On the device: one drop's `LinkCounts`."""
    links, scenario = source.links(state.radio), source.scenario
    is_above, kinds = links.signal_mw > links.noise_mw, (links.is_cellular, ~links.is_cellular)
    is_long, too_long = links.is_active, [int32(0)] * 2
    if "placement" in scenario.functions:
        tx_m, rx_m = source.positions(state.episode_key, state.radio)
        squared_m2 = jnp.square(tx_m - rx_m).sum(axis=1)
        is_long = squared_m2 > scenario.min_distance_m**2
        limits = zip(kinds, longest_links_m(scenario), strict=True)
        too_long = [row_sums(is_kind & (squared_m2 > most_m**2)) for is_kind, most_m in limits]
    counts = map(row_sums, [*(is_above & is_kind for is_kind in kinds), is_long])
    return jnp.stack([*map(int32, (*source.size[:2], *counts, *too_long))])


def remarks_on_distances(scenario: Scenario) -> Iterator[str]:
    """Warnings of distances that seem to be in km or are out of range, and of long ways."""
    if scenario.slots > 1 and (step_m := stride_m(scenario)) > scenario.cell_radius_m:
        yield (
            f"speed_kmh and slot_ms take a link {step_m:g} m in a slot, which is more "
            "than cell_radius_m. A link that would leave its cell stays where it is."
        )
    is_placed_by_user = callable(
        scenario.placement
    )  # whose links' lengths are known only after the run
    lengths_m = (0, 0) if is_placed_by_user else (scenario.cell_radius_m, scenario.pair_distance_m)
    yield from out_of_range(scenario, *lengths_m)
    way_m = stride_m(scenario) * (scenario.slots - 1)
    if scenario.placement != "area" and way_m > _HARMLESS_WAY * scenario.cell_radius_m:
        yield (
            f"Links move {way_m:,.1f} m in an episode, each in its own direction, so later slots "
            "no longer follow the placement. To keep it, use fewer slots or a lower speed_kmh."
        )
    if is_placed_by_user:
        return
    least_m, metres = scenario.min_distance_m, "Distances are in metres, not km."
    radius_m, pair_m = scenario.cell_radius_m, scenario.pair_distance_m
    floor = f"min_distance_m, so they are all raised to {least_m:g} m. {metres}"
    if radius_m < least_m:
        yield f"cell_radius_m = {radius_m:g} keeps the paths into the eNB under {floor}"
    elif scenario.pairs and 2 * radius_m < pair_m:
        yield f"pair_distance_m = {pair_m:g} is longer than the cell is wide. {metres}"
    if scenario.pairs and pair_m < least_m:
        yield f"pair_distance_m = {pair_m:g} keeps the D2D links under {floor}"


def _likely_cause(job: Job) -> str:
    if job.read_gains:
        return "Check the gains' unit, the powers and the noise, which are in dBm."
    losses = {name_of(loss): 0 for loss in job.scenario.path_losses.values() if callable(loss)}
    if losses:
        return (
            f"The path loss {' and '.join(losses)} is given metres and GHz; if its formula wants "
            "km, divide distance_m by 1000."
        )
    return "Check that each option is in the unit that ends its name: m, dBm, MHz or GHz."


def _remarks_on_links(job: Job, counts: LinkCounts) -> Iterator[str]:
    links = counts.ues + counts.pairs
    faint = [
        kind
        for kind, total, above, least in (
            ("link", links, counts.ues_above_noise + counts.pairs_above_noise, 1),
            ("cellular UE", counts.ues, counts.ues_above_noise, _LEAST_LINKS_OF_A_KIND),
            ("D2D pair", counts.pairs, counts.pairs_above_noise, _LEAST_LINKS_OF_A_KIND),
        )
        if total >= least and above < _HARDLY_ANY * total
    ]
    if faint:
        yield f"hardly a {faint[0]} is above the noise. {_likely_cause(job)}"
    if callable(job.scenario.placement) and counts.above_min_distance < _HARDLY_ANY * links:
        yield (
            f"the placement {name_of(job.scenario.placement)} makes hardly a link longer "
            "than min_distance_m, to which they are raised. It must return metres, not km."
        )
    too_long = counts.ues_out_of_range, counts.pairs_out_of_range
    lengths_m = [np.inf if count else 0 for count in too_long]
    told = {*out_of_range(job.scenario, 0, 0)}
    yield from (x for x in out_of_range(job.scenario, *lengths_m) if x not in told)


def warn_of_units(work: Iterable[tuple[Job, np.ndarray]]) -> None:
    """Warns if the jobs' `LinkCounts` point to a wrong unit.

    A sweep's points count together where they share a placement and a path loss. So the faint end
    of a curve over the SNR gets no warning.
    """
    by_radio = collections.defaultdict(list)
    for job, counts in work:
        stages = job.scenario.placement, *job.scenario.path_losses.values()
        by_radio[tuple(name_of(x) if callable(x) else x for x in stages)].append((job, counts))
    remarks: list[str] = []
    for points in by_radio.values():
        remarks += _remarks_on_links(
            points[0][0], LinkCounts(*np.sum([counts for _, counts in points], axis=0))
        )
    for remark in dict.fromkeys(remarks):
        warn(remark)
