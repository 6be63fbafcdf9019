"""The terminal, the disk and the machine. Nothing here imports JAX."""
