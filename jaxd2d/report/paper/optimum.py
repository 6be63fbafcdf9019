"""The paper's optimal curve, from far fewer drops than the others have."""

import numpy as np
import xarray as xr

from jaxd2d.report.paper.experiments import BEST_FOUND

OPTIMAL = "optimal"
ALLOCATORS = {BEST_FOUND: "search", OPTIMAL: "optimal"}


def drops_for(other_drops: int) -> int:
    """How many drops the optimum gets."""
    return max(other_drops // 333, 2)


def with_optimum(many: xr.Dataset, few: xr.Dataset) -> xr.Dataset:
    """The capacity curves of `many`, with the optimum in place of `search`.

    The optimum is `search`'s mean over many drops, plus its paired lead over `search` on a few.
    That lead varies far less from drop to drop than capacity does.
    """
    search, lead = many.sel(allocator=BEST_FOUND), few.sel(allocator=OPTIMAL, baseline=BEST_FOUND)
    curves = many[["capacity", "capacity_se"]].copy(deep=True)
    curves.capacity.loc[BEST_FOUND] = (search.capacity + lead.capacity_diff).values
    curves.capacity_se.loc[BEST_FOUND] = np.hypot(search.capacity_se, lead.capacity_diff_se.values)
    labels = [OPTIMAL if label == BEST_FOUND else label for label in curves.allocator.values]
    return curves.assign_coords(allocator=labels)


def worst_gap(few: xr.Dataset) -> float:
    """The largest mean gap to the proven bound at any point, in percent."""
    return float(few.bound_gap.max())
