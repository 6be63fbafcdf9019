"""Exact totals of every metric over the drops, and the distribution of the links' rates."""

import operator
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxd2d.kernels.arrays import indices, int32
from jaxd2d.radio.shape import Size
from jaxd2d.run import exact
from jaxd2d.run.job import Job
from jaxd2d.sim.built_in_metrics import BUILT_IN, BuiltInMetric
from jaxd2d.sim.metric import Metric

# Rates are binned by their square root: the bins are 0.03 bit/s/Hz wide at 1, and 0.12 at 16.
# Bin 0 holds the unserved, and the last one everything above it too.
_BINS_PER_ROOT, RATE_BINS = 64, 513
RATE_EDGES = (np.arange(RATE_BINS) / _BINS_PER_ROOT) ** 2  # each bin's upper end


def rate_bins(rate: Float[Array, " links"], is_served: Array, size: Size) -> Int[Array, " links"]:
    """Which bin each rate falls in. The UEs' bins come first, then the pairs', then padding's."""
    link = indices(len(rate))
    kind = int32(link >= size.cellular) + int32(link >= size.cellular + size.pairs)
    above = jnp.ceil(jnp.sqrt(rate.astype(jnp.float32)) * _BINS_PER_ROOT).astype(jnp.int32)
    return kind * RATE_BINS + jnp.where(is_served, jnp.clip(above, 1, RATE_BINS - 1), 0)


def histogram_of(
    bins: Int[Array, "drops allocators links"], is_counted: Bool[Array, " drops"]
) -> Int[Array, "allocators 2 bins"]:
    """The counts of the cellular UEs and of the pairs, over the drops that count."""
    allocators = bins.shape[1]
    bins = jnp.where(is_counted[:, None, None], bins, 2 * RATE_BINS)  # among the padding
    where = 3 * RATE_BINS * indices(allocators)[None, :, None] + bins
    bins_at = jnp.zeros(allocators * 3 * RATE_BINS, jnp.int32).at[where]
    counts = bins_at.add(1, mode="promise_in_bounds", wrap_negative_indices=False)
    return counts.reshape(allocators, 3, RATE_BINS)[:, :2]


def percentile(histogram: np.ndarray, share: float) -> float:
    """The rate that `share` of a histogram lies under, interpolated within its bin.

    NaN if that is the last bin, which has no upper end.
    """
    below = np.cumsum(histogram)
    if below[-1] == 0:
        return np.nan
    wanted = share * below[-1]
    index = int(np.searchsorted(below, wanted))
    if index == RATE_BINS - 1:
        return np.nan
    around = slice(max(index - 1, 0), index + 1)
    return float(np.interp(wanted, below[around], RATE_EDGES[around]))


def metrics_of(job: Job) -> dict[str, BuiltInMetric | Metric]:
    """All that is measured, in the order of a tally's rows."""
    return {**BUILT_IN, **{metric.name: metric for metric in job.metrics}}


class BatchTotals(NamedTuple):
    """What a device adds up over a batch. These can be added to one another on the host."""

    defined: Int[Array, "metrics allocators"]
    digits: Int[Array, "metrics pairs places 8"]
    histogram: Int[Array, "allocators 2 bins"]

    @classmethod
    def of(
        cls,
        values: Float[Array, "drops allocators metrics"],
        bins: Int[Array, "drops allocators links"],
        is_counted: Bool[Array, " drops"],
    ) -> Self:
        """Over the drops that count."""
        is_defined = is_counted[:, None, None] & jnp.isfinite(values.mT)
        return cls(
            is_defined.sum(axis=0, dtype=jnp.int32),
            exact.digits_of(jnp.where(is_defined, values.mT, 0)),
            histogram_of(bins, is_counted),
        )

    def as_tally(self, drops: int) -> "Tally":
        """On the host, for so many drops."""
        defined, digits, histogram = map(np.asarray, self)
        return Tally(drops, defined, *exact.integers_of(digits, defined.shape[1]), histogram)


class Tally(NamedTuple):
    """Totals over a run of consecutive drops."""

    drops: int
    defined: np.ndarray  # [metric, allocator]: the drops on which the metric applied
    sums: np.ndarray  # [metric, allocator], as `exact` counts them
    products: np.ndarray  # [metric, allocator, allocator]
    histogram: np.ndarray  # [allocator, cellular or D2D, rate bin]

    def plus(self, other: Self) -> Self:
        """The totals over both runs."""
        return type(self)(*map(operator.add, self, other))

    def moments(self, rows: list[int] | slice = slice(None)) -> exact.Moments:
        """The statistics of some metrics; NaN where one does not apply."""
        applies = np.where(self.defined[rows] == self.drops, 1, np.nan)
        both = applies[:, :, None] * applies[:, None, :]
        moments = exact.moments(int(self.drops), self.sums[rows], self.products[rows])
        return exact.Moments(*map(np.multiply, moments, (applies, applies, both, both)))

    def as_stored(self) -> list[np.ndarray]:
        """The totals as arrays that a file can hold, in the order of the fields."""
        sums = exact.as_words(self.sums, exact.SUM_WORDS)
        products = exact.as_words(self.products, exact.PRODUCT_WORDS)
        return [np.array(self.drops), self.defined, sums, products, self.histogram]

    @classmethod
    def from_stored(
        cls,
        drops: int | np.ndarray,
        defined: np.ndarray,
        sums: np.ndarray,
        products: np.ndarray,
        counts: np.ndarray,
    ) -> Self:
        """The totals that `as_stored` gave these arrays for."""
        return cls(int(drops), defined, exact.from_words(sums), exact.from_words(products), counts)


EMPTY = Tally._make([0] * len(Tally._fields))
