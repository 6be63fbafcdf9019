"""Every option, declared once. Nothing here imports JAX, so that `--help` is instant."""
