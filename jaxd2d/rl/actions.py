"""Takes whatever an agent asks for to an allocation that the model allows, and scores that."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxd2d.allocators.allocation import Allocation, allocation_of
from jaxd2d.plugins.tracing import as_array
from jaxd2d.radio.constraints import is_concrete, within_constraints
from jaxd2d.radio.drop import Drop
from jaxd2d.sim.scored import Scored, scored

Asked = tuple[Any, Any]  # channels, and power shares or None


def _reals(given: Any, what: str, links: int) -> Any:
    """As floats, since 32 bits would wrap a large integer round to a channel that exists."""
    arrays: Any = jnp if isinstance(given, jax.Array) or not is_concrete(given) else np
    expected = f"An action must have {what} for each of the {links} links"
    with np.errstate(over="ignore"):
        return as_array(given, expected, [(links,)], "biuf", arrays).astype(jnp.result_type(float))


def asked_for(action: Any, links: int) -> Asked:
    """An action's two parts, unless it lacks the form of what an allocator returns."""
    found = allocation_of(action)
    share = None if found.power_share is None else _reals(found.power_share, "a share", links)
    return _reals(found.channel, "a channel", links), share


@jax.jit
def carried_out(drop: Drop, asked: Asked) -> tuple[Scored, Bool[Array, " links"]]:
    """What comes of an action, and the links for which it had to be changed."""
    channel, share = within_constraints(drop, *asked)
    is_invalid = channel != asked[0]
    if share is not None:
        is_invalid |= share != asked[1]
    return scored(drop, Allocation(channel, power_share=share)), is_invalid
