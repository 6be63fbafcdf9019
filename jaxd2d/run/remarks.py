"""What a user is told before the work: options that may not do as meant, and a long wait."""

import datetime
import re
from collections.abc import Collection, Iterable, Iterator, Sequence

from jaxd2d.allocators.table import Allocator, allocator_of
from jaxd2d.host.notices import log, warn
from jaxd2d.options.groups import as_dict
from jaxd2d.options.scenario import PRESETS, Scenario, preset_options
from jaxd2d.options.settings import Settings
from jaxd2d.plugins.tracing import TracedFunction
from jaxd2d.run.idle_options import idle_options
from jaxd2d.run.job import Job, with_traced_functions
from jaxd2d.run.units_check import remarks_on_distances

_OPTIMAL_S = 0.1, 15.0  # a cell, on one core
_LONG_S = 1200
_DEFAULTS = as_dict(Scenario(), Settings())


def _returns_powers(allocator: Allocator) -> bool:
    if not isinstance(allocator.function, TracedFunction):
        return False
    results = allocator.function.program.results
    return results.unflatten(range(results.num_leaves)).power_share is not None


def _has_bound(job: Job) -> bool:
    return job.settings.power_control == "none" and job.scenario.csi == "perfect"


def _has_memory(job: Job) -> bool:
    is_set = job.settings.reallocate_every > 1 or job.settings.fairness_window is not None
    return is_set and job.scenario.slots > 1


def _set_by_user(job: Job) -> set[str]:
    """The options that are not at their defaults, unless a preset or an export set them."""
    options = as_dict(job.scenario, job.settings)
    presets = (
        preset for preset in map(preset_options, PRESETS) if preset.items() <= options.items()
    )
    changed = {name for name, value in options.items() if value != _DEFAULTS[name]}
    return changed.difference(job.inherited, *presets)


def _doubts(jobs: Sequence[Job], idle: list[dict[str, str]]) -> Iterator[str]:
    are_set = set().union(*map(_set_by_user, jobs))
    for name, reason in sorted(idle[0].items()):
        if name in are_set and all(name in at_point for at_point in idle):
            yield f"{name} has no effect {reason}."
    drawn = (job.scenario for job in jobs if not job.read_gains)
    # Each once, however many points differ only in its numbers.
    remarks = [remark for scenario in drawn for remark in remarks_on_distances(scenario)]
    yield from {re.sub(r"(?<= )[\d.,e+-]+", "", text): text for text in reversed(remarks)}.values()


def _remarks(jobs: Sequence[Job], idle: list[dict[str, str]]) -> Iterator[str]:
    allocators = jobs[0].allocators
    at_full_power = [record.name for record in allocators.values() if not record.sets_powers]
    if at_full_power and any(job.settings.power_control == "joint" for job in jobs):
        yield f"Under power_control joint these stay at full power: {', '.join(at_full_power)}."
    is_joint = [job.settings.has_floor for job in jobs if job.settings.power_control == "joint"]
    if not all(is_joint):
        yield from (f"{x.name} {x.without_floor}." for x in allocators.values() if x.without_floor)
    prover = next((record.name for record in allocators.values() if record.proves_bound), None)
    unprotected = [record.name for record in allocators.values() if not record.keeps_floors]
    if unprotected and "protect_sinr_db" not in idle[0] and any(j.settings.has_floor for j in jobs):
        bound = f" They may pass the bound of {prover}, which keeps it." if prover else ""
        yield f"These choose channels with no regard to a floor: {', '.join(unprotected)}.{bound}"
    per_cell = [job.settings for job in jobs if job.runs > 1]
    if "protect_sinr_db" not in idle[0] and any(settings.has_floor for settings in per_cell):
        bound = f" The bound of {prover} does not hold then, and is left out." if prover else ""
        yield (
            "Under coordination per-cell, a floor is kept only against the cell's own links. "
            f"share_under_floor counts the links that other cells push under it.{bound}"
        )
    elif prover and any(job.runs > 1 and _has_bound(job) and not _has_memory(job) for job in jobs):
        yield f"{prover} solves each cell alone, so its bound is that of isolated cells."
    powered = [label for label, record in allocators.items() if _returns_powers(record)]
    if powered and prover:
        yield f"The bound of {prover} is for full power, so {', '.join(powered)} may pass it."
    if prover and not all(map(_has_bound, jobs)):
        yield (
            f"{prover} picks the best channels at full power on the gains that it knows. Under "
            "power control or imperfect csi its bound does not hold, and is left out."
        )
    if prover and any(map(_has_memory, jobs)):
        yield (
            f"The bound of {prover} is for one slot's gains and weights, so it is left out under "
            "reallocate_every or fairness_window."
        )


def warn_of_options(jobs: Sequence[Job], also_used: Collection[str] = ()) -> None:
    """Says where an option that is set has no effect, or seems to be in the wrong unit."""
    idle = [idle_options(job, also_used) for job in jobs]
    for doubt in _doubts(jobs, idle):
        warn(doubt)
    for remark in _remarks(jobs, idle):
        log.info(remark)


def ready(job: Job, also_used: Collection[str] = ()) -> Job:
    """Checks a job, traces its functions, and warns of options that have no effect."""
    job.check_fit()
    job = with_traced_functions(job)
    warn_of_options([job], also_used)
    return job


def warn_of_scenario(scenario: Scenario) -> None:
    """The same where the user allocates, and so may read anything."""
    warn_of_options([Job(scenario, Settings(), {"": allocator_of(lambda: None)}, 0)])


def warn_of_slow(work: Iterable[tuple[Job, int]], threads: int) -> None:
    """Says beforehand how long `optimal` will take on so many drops of each job, if long."""
    hosted = [(job, drops) for job, drops in work if job.needs_host]
    efforts = [(drops * job.runs, job.settings.effort) for job, drops in hosted]
    count = sum(drops for _, drops in hosted)
    least_s = sum(cells for cells, _ in efforts) * _OPTIMAL_S[0] / threads
    most_s = sum(cells * max(effort, 1) for cells, effort in efforts) * _OPTIMAL_S[1] / threads
    if most_s > _LONG_S:
        least, most = (datetime.timedelta(seconds=round(time_s)) for time_s in (least_s, most_s))
        log.info(
            f"optimal will take between {least} and {most} for {count:,} drops "
            f"on {threads} thread(s), the longer for many pairs to a channel. Its differences from "
            "other allocators are paired, so a few dozen drops often do."
        )
