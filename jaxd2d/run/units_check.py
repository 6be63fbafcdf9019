"""Warns of what looks like a wrong unit or is out of range: in the options, or in the links."""

import collections
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxd2d.host.notices import warn
from jaxd2d.kernels.arrays import int32, row_sums
from jaxd2d.options.scenario import Scenario
from jaxd2d.plugins.names import name_of
from jaxd2d.radio.doppler import stride_m
from jaxd2d.radio.ranges import longest_links_m, out_of_range
from jaxd2d.run.job import Job
from jaxd2d.run.stages import Trial

_HARDLY_ANY = 0.01
_HARMLESS_WAY = 0.02  # of the cell's radius
_LEAST_LINKS_OF_A_KIND = 200  # to judge one kind of link while the other is sound


class LinkCounts(NamedTuple):
    """Numbers of links, summed over some drops."""

    ues: Any
    pairs: Any
    ues_above_noise: Any
    pairs_above_noise: Any
    above_min_distance: Any  # these three are counted only under a user's placement
    ues_out_of_range: Any  # of their path loss
    pairs_out_of_range: Any


def link_counts(trial: Trial) -> Int[Array, "7"]:
    """On the device: one drop's `LinkCounts`."""
    drop, positions = trial.drop(), trial.drawn.positions
    is_above = drop.signal_mw > drop.noise_mw
    counted = [is_above & drop.is_cellular, is_above & ~drop.is_cellular, drop.is_present]
    too_long = [int32(0)] * 2
    if positions is not None:
        squared_m2 = jnp.square(positions.tx_m - positions.rx_m).sum(axis=1)
        counted[2] = squared_m2 > trial.scenario.min_distance_m**2
        kinds = zip(
            (drop.is_cellular, ~drop.is_cellular), longest_links_m(trial.scenario), strict=True
        )
        too_long = [row_sums(is_kind & (squared_m2 > most_m**2)) for is_kind, most_m in kinds]
    sizes = int32(trial.size.cellular), int32(trial.size.pairs)
    return jnp.stack([*sizes, *(int32(row_sums(each)) for each in counted), *map(int32, too_long)])


def remarks_on_distances(scenario: Scenario) -> Iterator[str]:
    """Warnings of distances that seem to be in km or are out of range, and of long ways."""
    if scenario.slots > 1 and (each_m := stride_m(scenario)) > scenario.cell_radius_m:
        yield (
            f"speed_kmh and slot_ms take a link {each_m:g} m in a slot, which is more "
            "than cell_radius_m. A link that would leave its cell stays where it is."
        )
    is_own = callable(scenario.placement)  # whose links' lengths are known only after the run
    lengths_m = (0, 0) if is_own else (scenario.cell_radius_m, scenario.pair_distance_m)
    yield from (f"{each}" for each in out_of_range(scenario, *lengths_m))
    way_m = stride_m(scenario) * (scenario.slots - 1)
    if scenario.placement != "area" and way_m > _HARMLESS_WAY * scenario.cell_radius_m:
        yield (
            f"Links move {way_m:,.1f} m in an episode, each in its own direction, so later slots "
            "no longer follow the placement. To keep it, use fewer slots or a lower speed_kmh."
        )
    if is_own:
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
    own = {name_of(each): 0 for each in job.scenario.path_losses.values() if callable(each)}
    if own:
        return (
            f"The path loss {' and '.join(own)} is given metres and GHz; if its formula wants km, "
            "divide distance_m by 1000."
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
    yield from (f"{x}" for x in out_of_range(job.scenario, *lengths_m) if x not in told)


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
            points[0][0], LinkCounts(*np.sum([each for _, each in points], axis=0))
        )
    for remark in dict.fromkeys(remarks):
        warn(remark)
