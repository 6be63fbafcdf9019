"""All that knows XLA or the kind of device, and nothing of the radio model."""
