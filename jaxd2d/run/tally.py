"""Keeps exact totals of every metric over the drops, and on request each drop's values."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxd2d.run import exact
from jaxd2d.run.batch import Inputs, Keep
from jaxd2d.run.episode import play
from jaxd2d.run.histogram import histogram_of, rate_bins
from jaxd2d.run.job import Job
from jaxd2d.run.stages import Outcome, Trial
from jaxd2d.sim.built_in_metrics import BUILT_IN
from jaxd2d.sim.metric import Metric


def metrics_of(job: Job) -> dict[str, Metric]:
    """All that is measured, in the order of a tally's rows."""
    return BUILT_IN | {each.name: each for each in job.metrics}


class Tally(NamedTuple):
    """Totals over a run of consecutive drops."""

    drops: Any
    defined: Any  # [metric, allocator]: the drops on which the metric applied
    sums: Any  # [metric, allocator], as `exact` counts them
    products: Any  # [metric, allocator, allocator]
    histogram: Any  # [allocator, cellular or D2D, rate bin]

    def plus(self, other: Self) -> Self:
        """The totals over both runs."""
        return type(self)(*(a + b for a, b in zip(self, other, strict=True)))

    def moments(self, rows: Any = slice(None)) -> exact.Moments:
        """The statistics of some metrics; NaN where one does not apply."""
        own = np.where(self.defined[rows] == self.drops, 1, np.nan)
        both = own[:, :, None] * own[:, None, :]
        found = exact.moments(int(self.drops), self.sums[rows], self.products[rows])
        return exact.Moments(*map(np.multiply, found, (own, own, both, both)))

    def as_stored(self) -> Self:
        """The totals as arrays that a file can hold."""
        sums = exact.as_words(self.sums, exact.SUM_WORDS)
        return self._replace(sums=sums, products=exact.as_words(self.products, exact.PRODUCT_WORDS))

    @classmethod
    def from_stored(cls, drops: Any, defined: Any, sums: Any, products: Any, counts: Any) -> Self:
        """The totals that `as_stored` gave these arrays for."""
        return cls(int(drops), defined, exact.from_words(sums), exact.from_words(products), counts)


EMPTY = Tally(0, 0, 0, 0, 0)


@dataclasses.dataclass(frozen=True)
class Totals(Keep):
    """Gives a Tally, and a list of per-drop values `[drop, allocator, metric]`."""

    per_drop: bool = False
    built_in: tuple[Metric, ...] = dataclasses.field(default_factory=lambda: (*BUILT_IN.values(),))
    takes_padding = True

    def of_drop(self, trial: Trial, *_: Any) -> tuple[Any, Sequence[Outcome]]:
        outcomes, _ = play(trial, self.built_in)
        bins = [rate_bins(each.scored.rate, each.scored.is_sending) for each in outcomes]
        return (jnp.stack([each.values for each in outcomes]), jnp.stack(bins)), outcomes

    def of_batch(self, rows: Any, is_counted: Array, inputs: Inputs) -> Any:
        values, bins = rows
        is_defined = is_counted[:, None, None] & jnp.isfinite(values.mT)
        totals = (
            is_defined.sum(axis=0, dtype=jnp.int32),
            exact.digits_of(jnp.where(is_defined, values.mT, 0)),
            histogram_of(bins, is_counted, inputs.size),
        )
        return totals, values if self.per_drop else None

    def joined(self, batches: Iterable[tuple[Any, int]], job: Job) -> tuple[Tally, list[Any]]:
        drops, totals, per_drop = 0, None, []
        for (more, values), count in batches:
            drops += count
            totals = jax.tree.map(np.add, totals, more) if totals else jax.tree.map(np.int64, more)
            if values is not None:
                per_drop.append(np.array(values[:count]))
        assert totals is not None
        defined, digits, histogram = totals
        return Tally(
            drops, defined, *exact.integers_of(digits, defined.shape[1]), histogram
        ), per_drop
