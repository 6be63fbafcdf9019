"""An A100 to compile for. XLA's GPU compiler needs a description of the card, but no card."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import topologies

_A100_SXM_80_GB = {
    "cuda_compute_capability": "{ major: 8 }",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 79_050_250_240,
    "memory_bandwidth": 2_039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_core": 164 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


@functools.cache
def _a100() -> Any:
    fields = " ".join(f"{name}: {value}" for name, value in _A100_SXM_80_GB.items())
    target = (
        f'platform_name: "CUDA" device_description_str: "A100" gpu_device_info {{ {fields} }} '
        "runtime_version { major: 12 minor: 9 } dnn_version_info { major: 9 minor: 7 }"
    )
    card = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=target)
    return jax.sharding.SingleDeviceSharding(card.devices[0])


def compile_for_card(function: Any, *arguments: Any) -> Any:
    """`function` as XLA would compile it for the card. It can be read, but not run."""

    def on_card(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(jnp.asarray(leaf))
        return jax.ShapeDtypeStruct(
            kind.shape, kind.dtype, sharding=_a100(), weak_type=kind.weak_type
        )

    return jax.jit(function).lower(*jax.tree.map(on_card, arguments)).compile()
