"""Keeps a user's device mesh out of kernels, whose loops know nothing of it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, P, lax
from jax.extend.core import jaxpr_as_fun

State = TypeVar("State")


def _varying_axes(tree: Any) -> frozenset[Any]:
    """Under `shard_map`, the axes along which devices hold different values."""
    kinds = map(jax.typeof, jax.tree.leaves(tree))
    return frozenset().union(*(kind.manual_axis_type.varying for kind in kinds))


def varying_like(array: Array, tree: Any) -> Array:
    """`array`, of a type that can start a loop which mixes `tree` into it."""
    missing = _varying_axes(tree) - _varying_axes(array)
    return lax.pcast(array, tuple(missing), to="varying") if missing else array


def on_mesh_of(tree: Any) -> Any:
    """A context in which new arrays are on the mesh that these are on, if any."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    mesh = next((mesh for mesh in meshes if not mesh.empty), jax.sharding.get_abstract_mesh())
    return jax.sharding.use_abstract_mesh(mesh)


def as_carry(state: State) -> State:
    """A loop's first state, whose constants join its other parts on a user's mesh."""
    with on_mesh_of(state):  # a constant is not on it until something is done with it
        on_mesh: State = jax.tree.map(lambda leaf: varying_like(leaf[None][0], state), state)
    return on_mesh


def unchecked(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, which talks to no other device, spared the checks of a mesh's types."""
    if not _varying_axes(args):
        with on_mesh_of(args):
            return function(*args)
    # Traced on types that do not vary, and then bound as one call, which JAX does not look into.
    kinds = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), args)
    traced, shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)(*kinds)
    results = jaxpr_as_fun(traced)(*jax.tree.leaves(args))
    tree = jax.tree.unflatten(jax.tree.structure(shapes), results)
    return jax.tree.map(lambda result: varying_like(result, args), tree)


def shard_by_shard(function: Callable[..., Any], batch: list[Array], shared: list[Array]) -> Any:
    """`function(batch, shared)`; on each device's own drops, if they are dealt over a mesh."""
    for sharding in (jax.typeof(leaf).sharding for leaf in batch):
        if sharding.spec and (axes := sharding.spec[0]):
            on_mesh = (
                jax.NamedSharding(sharding.mesh, P(axes)),
                jax.NamedSharding(sharding.mesh, P()),
            )
            specs: dict[str, Any] = {"in_specs": (P(axes), P()), "out_specs": P(axes)}
            local = jax.shard_map(function, mesh=sharding.mesh, check_vma=False, **specs)
            return local(*map(jax.reshard, (batch, shared), on_mesh))
    return unchecked(function, batch, shared)
