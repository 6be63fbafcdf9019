"""Gradients of capacity, and the loop that tunes thresholds and powers with them."""

# How much work tuning does by default. These are here so that `--help` can show them without JAX.
STEPS = 120  # in each descent
DROPS_PER_STEP = {"perturbed": 256, "soft": 32}  # by gradient, up to 64 links
