"""All that knows XLA: kernels, loops, in-place indexing, bitsets, pytrees and devices."""

# `options/` must not import JAX, so its groups become pytrees as soon as anything else does.
from jaxd2d.backend import pytrees as pytrees
