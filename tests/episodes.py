"""The episodes that tests share, and every slot of them as arrays."""

import tempfile
from pathlib import Path

import numpy as np

import jaxd2d

# A stride of 2.5 m, so that links meet the edges of their cell within an episode.
MOVING = jaxd2d.Scenario(
    cellular=2, pairs=4, channels=2, cell_radius_m=40, slots=12, speed_kmh=90, slot_ms=100
)


def exported(scenario, settings=None, allocator="random", drops=8, **choices):
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "episodes.npz")
        jaxd2d.export_drops(out, scenario, settings, allocator, drops=drops, **choices)
        with np.load(out) as data:
            return dict(data)
