"""Tunes thresholds, slopes, offsets and powers by gradient, and scores them on other drops."""

import contextlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import optax

from jaxd2d.allocators.table import OBJECTIVE, Allocator
from jaxd2d.errors import InputError, unknown_name
from jaxd2d.host.notices import log, warn
from jaxd2d.host.progress import progress_of
from jaxd2d.kernels.devices import keeping_to_device
from jaxd2d.options.groups import changed
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import OFFSETS, SLOPES, Settings
from jaxd2d.options.spec import check_count, check_number
from jaxd2d.plugins.libraries import version_of
from jaxd2d.readers.reading import as_gains
from jaxd2d.run.job import Job, make_job
from jaxd2d.run.remarks import ready
from jaxd2d.run.units_check import warn_of_units
from jaxd2d.tuning import DROPS_PER_STEP, STEPS
from jaxd2d.tuning.coordinates import AS_THEY_ARE, Coordinates
from jaxd2d.tuning.descent import SCHEDULES, Plan, Step, descend
from jaxd2d.tuning.outcomes import GRADIENTS, OUTCOMES
from jaxd2d.tuning.parameters import (
    Bounds,
    Parameters,
    Value,
    as_options,
    idle_parameters,
    parse_bounds,
    values_of,
)
from jaxd2d.tuning.result import Tuned
from jaxd2d.tuning.selection import allocations_to_choose, choose, has_helped, score
from jaxd2d.tuning.trials import GRADIENT_COST, MEAN_SNRS, Partition, Split, Trials, for_size

_SCORING_DROPS = 8192  # up to 64 links; see `for_size`
_PIVOT_DROPS = 256


def _start_within(values: Parameters, bounds: Bounds) -> Parameters:
    """The values to start from, moved within their bounds with a warning."""
    start = {name: np.clip(values[name], *ends) for name, ends in bounds.items()}
    for name, value in start.items():
        if name == OFFSETS and (value != values[name]).any():
            warn(f"Those of {name} that lie outside their bounds start from the bounds.")
        elif name != OFFSETS and value != values[name]:
            warn(f"{name} starts from its bound, {value:g}, in place of {values[name]:g}.")
    return start


def _coordinates(trials: Trials, start: Parameters, allocator: Allocator) -> Coordinates:
    """The coordinates to descend in. If a slope is tuned, they depend on the mean SNRs."""
    if start.keys().isdisjoint(SLOPES):
        return AS_THEY_ARE
    count = for_size(_PIVOT_DROPS, trials.job)
    means_db = trials.run(MEAN_SNRS, Split.TRAINING, 0, count, start).mean(0).tolist()
    return Coordinates.about(means_db, start, held={*allocator.thresholds} - start.keys())


def _are_links_alike(job: Job) -> bool:
    """Whether all links of a kind have the same distribution, so that offsets cannot help."""
    has_edge = job.scenario.cells > 1 and job.scenario.wrap_around == "off"
    return not (job.read_gains or job.scenario.functions or job.settings.link_weights or has_edge)


def _in_words(parameters: Parameters) -> str:
    options = as_options(parameters).items()
    return ", ".join(f"{name} = {np.round(value, 3).tolist()}" for name, value in options)


def _partial_result(paths: list[list[Step]], plan: Plan) -> str:
    """What a tuning that was stopped has to show."""
    lines = (_in_words(path[-1].parameters) for path in paths if path)
    return (
        f"Partial result, as the tuning was stopped after {sum(map(len, paths)):,} of "
        f"{len(paths) * plan.steps:,} steps. Nothing is chosen or scored. Each descent had "
        "reached:\n" + "\n".join(lines)
    )


def _search(
    trials: Trials, plan: Plan, start: Parameters, idle: Parameters, progress: bool
) -> tuple[Parameters, list[Step], np.ndarray, np.ndarray]:
    """The chosen parameters, their path, and the scoring drops' outcomes before and after."""
    (allocator,), schedules = trials.job.allocators.values(), SCHEDULES[plan.gradient]
    coordinates = _coordinates(trials, start, allocator)
    scoring_drops = for_size(_SCORING_DROPS, trials.job)
    # Progress is counted in allocations.
    per_descent = plan.steps * plan.drops_per_step * (1 + GRADIENT_COST)
    per_path = per_descent + allocations_to_choose(plan, trials.job)
    total = trials.allocations + len(schedules) * per_path + 2 * scoring_drops
    paths: list[list[Step]] = [[] for _ in schedules]
    try:
        with progress_of("allocations", progress, trials.under_way) as report:
            trials.report = lambda done: report(done, total)
            trials.report(trials.allocations)
            for schedule, path in zip(schedules, paths, strict=True):
                for step in descend(trials, plan, schedule, start, coordinates):
                    path.append(step._replace(parameters=step.parameters | idle))
            chosen, path = choose(trials, plan, paths)
            chosen |= idle
            before = trials.hard(Split.SCORING, 0, scoring_drops, start)
            after = trials.hard(Split.SCORING, 0, scoring_drops, chosen)
    except (KeyboardInterrupt, SystemExit) as signal:
        if paths[0]:
            signal.add_note(_partial_result(paths, plan))
        raise
    return chosen, path, before, after


def _warn_if_not_held_out(splits: Partition) -> None:
    if not splits.is_held_out:
        warn("There are too few drops to hold any out: the scores are for the drops tuned on.")
    elif splits.shared_layouts:
        warn("There are too few layouts to hold any out: the scores are for these layouts only.")


def _trajectory(path: list[Step]) -> dict[str, list[Value]]:
    """Each parameter and each outcome, at every step."""
    steps = [
        as_options(step.parameters) | dict(zip(OUTCOMES, step.outcomes.tolist(), strict=True))
        for step in path
    ]
    return {name: [step[name] for step in steps] for name in steps[0]}


@keeping_to_device
def tune(
    scenario: Scenario | None = None,
    settings: Settings | None = None,
    allocator: str = "hypergraph",
    *,
    parameters: Iterable[str] | Mapping[str, Any] | None = None,
    min_cellular_rate: float | None = None,
    gains: Any = None,
    gradient: str = "perturbed",
    optimiser: optax.GradientTransformation | None = None,
    steps: int = STEPS,
    drops_per_step: int | None = None,
    seed: int = 0,
    device: str = "auto",
    threads: int | None = None,
    progress: bool = True,
) -> Tuned:
    """Tunes the thresholds of Algorithm I or II by gradient, with any slopes, offsets and powers.

    It maximises the mean of `settings.objective` over drops, starting from the values in `scenario`
    and `settings`. The allocator makes discrete choices, so the steps follow the gradient of a
    smoothed objective; see `perturbed_capacity` and `soft_capacity`. One set of drops trains, a
    second picks the best values along the way, and a third scores them against the start. If they
    are not clearly better there, the start is returned. docs/tuning.md has the details.

    Args:
        scenario: The cell. By default, `Scenario()`.
        settings: The objective, and the thresholds to start from. By default, `Settings()`.
        allocator: "hypergraph" or "graph".
        parameters: What to tune: a list of names, or a mapping from names to `(low, high)`. The
            names are those of the four thresholds, "snr_slope_c", "snr_slope_d",
            "threshold_offsets_db", "cellular_power_dbm", "d2d_power_dbm" and "open_loop_p0_dbm". By
            default, the thresholds that the allocator uses. Name a slope together with its kind's
            thresholds.
        min_cellular_rate: A floor on the mean rate of a cellular UE, in bit/s/Hz.
        gains: Your own drops, in place of random ones, in any form that `allocate_gains` takes.
        gradient: "perturbed" or "soft".
        optimiser: Any optax optimiser; by default, Adam with a decaying rate. It moves values in
            dB, a slope among them as the rise over 10 dB of SNR. Its loss is minus the objective,
            in percent of the objective at the start.
        steps: Steps in one descent. The perturbed gradient descends twice, from a narrow smoothing
            and from a wide one, and the better path is kept.
        drops_per_step: Drops to average each gradient over. By default 256 for "perturbed" and 32
            for "soft", and fewer for several cells or slots, or over 64 links.
        seed: Fixes all the random numbers.
        device: "auto", "cpu", "gpu" or "tpu", as for `simulate`.
        threads: The most cores or accelerators to use.
        progress: Whether to show progress on standard error.

    Returns:
        A `Tuned`, with the new `scenario` and `settings`, and the scores before and after.

    Raises:
        InputError: If the allocator has no thresholds, a parameter cannot be tuned, or the soft
            gradient does not cover the settings.

    Example:
        Two steps keep the example short. Leave `steps` out for real work.

        >>> import jaxd2d
        >>> cell = jaxd2d.Scenario(cellular=4, pairs=8, channels=4)
        >>> tuned = jaxd2d.tune(cell, None, "graph", steps=2)
        >>> list(tuned.parameters)
        ['delta_c_db', 'delta_d_db']
        >>> tuned.settings.delta_d_db == tuned.parameters["delta_d_db"]
        True

    References:
        Q. Berthet, M. Blondel, O. Teboul, M. Cuturi, J.-P. Vert and F. Bach, "Learning with
        Differentiable Perturbed Optimizers", NeurIPS, 2020. arXiv:2002.08676.

        D. P. Kingma and J. Ba, "Adam: A Method for Stochastic Optimization", ICLR, 2015.
        arXiv:1412.6980.
    """
    if gains is not None:
        gains = as_gains(gains, scenario)
        scenario = gains.scenario
    job = make_job(scenario, settings, [allocator], seed, device=device, threads=threads)
    scenario, settings = job.scenario, job.settings
    job = job if gains is None else job.on_gains(gains)
    job.check_fit()
    values = values_of(scenario, settings)
    (built_in,) = job.allocators.values()
    bounds = parse_bounds(parameters, built_in, values)
    job = ready(job, {*OBJECTIVE} - {"fairness_window"})
    if gradient not in GRADIENTS:
        raise unknown_name("gradient", gradient, GRADIENTS)
    if not (optimiser is None or isinstance(optimiser, optax.GradientTransformation)):
        raise InputError("optimiser must be an optax optimiser, such as optax.adam(1.0).")
    if min_cellular_rate is not None:
        min_cellular_rate = check_number("min_cellular_rate", min_cellular_rate, 0, 100)
    if drops_per_step is None:
        drops_per_step = for_size(DROPS_PER_STEP[gradient], job)
    plan = Plan(
        bounds,
        gradient,
        check_count("steps", steps, 1, 40_000),
        check_count("drops_per_step", drops_per_step, 1, 100_000),
        min_cellular_rate,
        optimiser,
    )
    start = _start_within(values, bounds)
    if OFFSETS in start and _are_links_alike(job):
        warn(
            f"these drops place every link anew, so {OFFSETS} has nothing to learn that "
            "the thresholds cannot. Tune it on your own drops, or under your own placement."
        )
    if idle := {name: start[name] for name in idle_parameters(start, scenario, settings)}:
        warn(f"These apply to no link of this cell, and stay as they are: {', '.join(idle)}.")

    with contextlib.closing(Trials(job, gains, plan.drops_per_step)) as trials:
        chosen, path, before, after = _search(trials, plan, start, idle, progress)
        warn_of_units([(job, trials.link_counts)])
    splits = trials.splits
    distinct = splits.distinct(Split.SCORING, len(before))
    scores = score(before, after, distinct)
    if not (improved := has_helped(scores, min_cellular_rate)):
        chosen, scores = start, score(before, before, distinct)
        log.info("Tuning did not help, so the start is returned.")
    cellular_rate = scores["cellular_rate"]["after"]
    floor_met = None if min_cellular_rate is None else cellular_rate >= min_cellular_rate
    if floor_met is False:
        warn(f"The floor was not met: the mean cellular rate is only {cellular_rate:.3f}.")
    _warn_if_not_held_out(splits)
    method: dict[str, object] = {
        "bounds": plan.bounds,
        "gradient": plan.gradient,
        "steps": plan.steps,
        "drops_per_step": plan.drops_per_step,
        "seed": job.seed,
        "versions": f"{job.versions()}, optax {version_of('optax')}",
    }
    if splits.shared_layouts:
        method["shared_layouts"] = splits.shared_layouts
    if splits.fades > 1:
        method["scoring_layouts"] = distinct
    start, chosen = as_options(start), as_options(chosen)
    scenario, settings = changed(chosen, scenario, settings)
    return Tuned(
        scenario=scenario,
        settings=settings,
        allocator=allocator,
        start=start,
        parameters=chosen,
        improved=improved,
        min_cellular_rate=min_cellular_rate,
        floor_met=floor_met,
        held_out=splits.is_held_out,
        scores=scores,
        scoring_drops=distinct * min(len(before) // distinct, splits.fades),
        trajectory=_trajectory(path),
        method=method,
    )
