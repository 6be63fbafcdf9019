"""What an allocator is and returns."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxd2d.backend.pytrees import Settings
from jaxd2d.radio.drop import Drop


class Allocation(NamedTuple):
    """Each link's channel, or -1 if it is unserved, and what the allocator found on the way."""

    channel: Int[Array, "*batch links"]
    #: The colouring order, from `graph` and `hypergraph`.
    order: Int[Array, "*batch links"] | None = None
    #: M(H), from `hypergraph` where it is known: the exact monodegree, and Q up to 2.
    monodegree_bound: Int[Array, "*batch"] | None = None

    @property
    def upper_bound(self) -> Float[Array, "*batch"] | None:
        """From `optimal`, outside `jit`: no allocation of this drop has a larger objective."""
        return getattr(self, "_upper_bound", None)


@jax.tree_util.register_pytree_node_class
class Bounded(Allocation):
    """An allocation with an upper bound. That is no field, so that it still unpacks into three."""

    _upper_bound: Any

    @classmethod
    def of(cls, channel: Any, upper_bound: Any) -> Self:
        found = cls(channel)
        found._upper_bound = upper_bound
        return found

    def tree_flatten(self) -> tuple[tuple[Any, Any], None]:
        return (self.channel, self.upper_bound), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> Self:
        return cls.of(*leaves)


# A user's allocator may return the channels alone.
Allocator = Callable[[PRNGKeyArray, Drop, Settings], Any]
