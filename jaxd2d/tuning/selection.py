"""Picks parameters from the paths of tuning, and says whether they are better than the start."""

import math

import numpy as np

from jaxd2d.options.settings import SLOPES
from jaxd2d.run.job import Job
from jaxd2d.tuning.descent import Plan, Step
from jaxd2d.tuning.outcomes import CELLULAR_RATE, OBJECTIVE, OUTCOMES
from jaxd2d.tuning.parameters import Parameters
from jaxd2d.tuning.trials import Split, Trials, for_size

_CHOOSING_DROPS, _STRETCHES = 2048, 12
# A floor is judged on the scoring drops, so choosing for one takes more drops and leaves a margin.
_FLOOR_DROPS, _FLOOR_SPARE_ERRORS = 8192, 3
_SHARES_BACK = 0.05, 0.1, 0.2, 0.3, 0.5, 0.75


def _mean_and_error(values: np.ndarray, distinct: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and its standard error. Repeats of one given drop or layout are averaged first."""
    values = (
        values[: len(values) // distinct * distinct].reshape(-1, distinct, len(OUTCOMES)).mean(0)
    )
    return values.mean(0), values.std(0, ddof=1) / math.sqrt(distinct)


def _choosing_drops(plan: Plan, job: Job) -> int:
    return for_size(_FLOOR_DROPS if plan.min_cellular_rate else _CHOOSING_DROPS, job)


def allocations_to_choose(plan: Plan, job: Job) -> int:
    """The most allocations that `choose` makes for each path."""
    tries = min(_STRETCHES, plan.steps) + 2
    if plan.min_cellular_rate:
        tries += len(_SHARES_BACK) + 1
    return tries * _choosing_drops(plan, job)


def choose(trials: Trials, plan: Plan, paths: list[list[Step]]) -> tuple[Parameters, list[Step]]:
    """The best averaged stretch of any path, on drops that training did not see, and that path."""
    start, count = paths[0][0].parameters, _choosing_drops(plan, trials.job)
    ends = np.cumsum([np.size(value) for value in start.values()])

    def named(point: np.ndarray) -> Parameters:
        # A slope is multiplied by tens of dB, so it keeps more digits.
        return {
            name: np.clip(part.round(4 if name in SLOPES else 2), *plan.bounds[name]).reshape(
                np.shape(start[name])
            )
            for name, part in zip(start, np.split(point, ends[:-1]), strict=True)
        }

    def merit(point: np.ndarray) -> tuple[float, float]:
        """Ranks points by how near they come to any floor, and then by the objective."""
        outcomes = trials.hard(Split.CHOOSING, 0, count, named(point))
        mean, error = _mean_and_error(outcomes, trials.splits.distinct(Split.CHOOSING, count))
        sure_rate = mean[CELLULAR_RATE] - _FLOOR_SPARE_ERRORS * error[CELLULAR_RATE]
        return min(sure_rate - (plan.min_cellular_rate or -np.inf), 0), mean[OBJECTIVE]

    def best_of(path: list[Step]) -> np.ndarray:
        points = np.array([np.hstack([step.parameters[name] for name in start]) for step in path])
        stretch_means = [
            part.mean(0) for part in np.array_split(points, min(_STRETCHES, len(path)))
        ]
        best, last = max([points[0], *stretch_means], key=merit), stretch_means[-1]
        if plan.min_cellular_rate and best is not last:
            # A path can end just under the floor, far from its best stretch above it.
            best = max([best, *(last + share * (best - last) for share in _SHARES_BACK)], key=merit)
        return np.asarray(best)

    finalists = [(best_of(path), path) for path in paths]
    point, path = max(finalists, key=lambda finalist: merit(finalist[0]))
    return named(point), path


def score(before: np.ndarray, after: np.ndarray, distinct: int) -> dict[str, dict[str, float]]:
    """Each outcome before, after and as a paired difference, with standard errors."""
    scores: dict[str, dict[str, float]] = {name: {} for name in OUTCOMES}
    for column, values in ("before", before), ("after", after), ("diff", after - before):
        for name, mean, error in zip(OUTCOMES, *_mean_and_error(values, distinct), strict=True):
            scores[name] |= {column: float(mean), f"{column}_se": float(error)}
    return scores


def has_helped(scores: dict[str, dict[str, float]], floor: float | None) -> bool:
    """Whether tuning gained two standard errors, in the cellular rate if that missed its floor."""
    objective, cellular = scores["objective"], scores["cellular_rate"]
    if floor and cellular["before"] < floor:
        return cellular["after"] >= floor or cellular["diff"] > 2 * cellular["diff_se"]
    return objective["diff"] > 2 * objective["diff_se"] and cellular["after"] >= (floor or 0)
