"""Standard errors where several drops share each layout, and so are not independent."""

import numpy as np

from jaxd2d.run.exact import Moments


class LayoutSums:
    """Each layout's sums of its drops' values. Its drops come one after another."""

    def __init__(self, layouts: int, fades: int, allocators: int, metrics: int) -> None:
        self.layouts, self._fades, self._drops = layouts, fades, 0
        self._sums = np.zeros((layouts, allocators, metrics))

    @property
    def begun(self) -> int:
        """How many layouts have drops so far."""
        return -(-self._drops // self._fades)

    def add(self, values: np.ndarray) -> None:
        """Takes in the next `[drop, allocator, metric]`, in an order that batches cannot change."""
        layout = (self._drops + np.arange(len(values))) // self._fades
        np.add.at(self._sums, layout, values.astype(float))
        self._drops += len(values)

    def _error(self, sums: np.ndarray) -> np.ndarray:
        """Of `[..., layout]`. Only a run that was stopped has a last layout with fewer drops."""
        if self.begun < 2:
            return np.full(sums.shape[:-1], np.nan)
        share = np.minimum(self._drops - self._fades * np.arange(self.begun), self._fades)
        apart = sums - sums.sum(axis=-1, keepdims=True) * (share / self._drops)
        return np.asarray(np.std(apart, axis=-1, ddof=1) * self.begun**0.5 / self._drops)

    def with_errors(self, moments: Moments) -> Moments:
        """These means, with their errors over the layouts. One layout keeps those of its fades."""
        if self.layouts == 1:
            return moments
        sums = self._sums[: self.begun].T
        paired = [self._error(sums - sums[:, [baseline]]) for baseline in range(sums.shape[1])]
        return moments._replace(mean_se=self._error(sums), diff_se=np.stack(paired, axis=-1))
