"""What an allocator is and returns."""

from typing import Any, ClassVar, NamedTuple, Self

import jax
from jaxtyping import Array, Float, Int

from jaxd2d.radio.drop import UNSERVED


class _Unpacked(NamedTuple):
    channel: Int[Array, "*batch links"]
    order: Int[Array, "*batch links"] | None = None
    monodegree_bound: Int[Array, "*batch"] | None = None


@jax.tree_util.register_pytree_with_keys_class
class Allocation(_Unpacked):
    """Each link's `channel`, or -1 if it is unserved, and what else was decided or found.

    It unpacks into `channel`, `order` and `monodegree_bound`. What does not apply is None.

    - `order`: the colouring order, from `graph` and `hypergraph`.
    - `monodegree_bound`: M(H), from `hypergraph` with the exact monodegree and Q up to 2.
    - `power_share`: each link's power over its maximum, under power control.
    - `upper_bound`: from `optimal`, outside `jit`. No allocation has a larger objective.
    """

    PARTS: ClassVar[tuple[str, ...]] = (*_Unpacked._fields, "power_share", "upper_bound")
    power_share: Float[Array, "*batch links"] | None = None
    upper_bound: Float[Array, "*batch"] | None = None

    def __new__(
        cls,
        channel: Any,
        order: Any = None,
        monodegree_bound: Any = None,
        power_share: Any = None,
        upper_bound: Any = None,
    ) -> Self:
        found = super().__new__(cls, channel, order, monodegree_bound)
        found.power_share, found.upper_bound = power_share, upper_bound
        return found

    @property
    def is_sending(self) -> Any:
        """Which links are served: those with a channel, unless power control switched them off."""
        has_channel = self.channel != UNSERVED
        return has_channel if self.power_share is None else has_channel & (self.power_share > 0)

    def __repr__(self) -> str:
        return f"Allocation({', '.join(f'{name}={getattr(self, name)!r}' for name in self.PARTS)})"

    def _replace(self, **changes: Any) -> Self:
        parts = {name: getattr(self, name) for name in self.PARTS} | changes
        if len(parts) > len(self.PARTS):
            raise TypeError(f"An Allocation has only {', '.join(self.PARTS)}.")
        return type(self)(*parts.values())

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in self.PARTS], None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Any) -> Self:
        return cls(*parts)
