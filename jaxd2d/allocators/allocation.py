"""What an allocator is and returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Int, PRNGKeyArray

from jaxd2d.backend.pytrees import Settings
from jaxd2d.radio.drop import Drop


class Allocation(NamedTuple):
    """Each link's channel, or -1 if it is unserved, and what the allocator found on the way."""

    channel: Int[Array, "*batch links"]
    #: The colouring order, from `graph` and `hypergraph`.
    order: Int[Array, "*batch links"] | None = None
    #: M(H), from `hypergraph` where it is known: the exact monodegree, and Q up to 2.
    monodegree_bound: Int[Array, "*batch"] | None = None


# A user's allocator may return the channels alone.
Allocator = Callable[[PRNGKeyArray, Drop, Settings], Any]
