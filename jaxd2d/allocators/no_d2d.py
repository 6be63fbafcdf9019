"""The baseline without D2D."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.options.settings import Settings
from jaxd2d.radio.cells import places_in_cells
from jaxd2d.radio.drop import UNSERVED, Drop, size_in


def no_d2d(key: PRNGKeyArray, drop: Drop, settings: Settings) -> Allocation:
    """The first K UEs of each cell get a channel each, however good their links are."""
    _, link = places_in_cells(size_in(drop), drop.cells, drop.padded_links)
    return Allocation(jnp.where(drop.is_cellular & (link < drop.channels), link, UNSERVED))
