"""All that knows XLA: kernels, loops, in-place indexing, bitsets, pytrees and devices."""
