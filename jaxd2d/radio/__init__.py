"""From a key to received powers, and from channels to rates. Pure functions of one drop."""

# `options/` must not import JAX, so its groups become pytrees as soon as the radio is imported.
from jaxd2d.plugins import pytrees as pytrees
