"""What a seed gave in release 1c34ff5, which every later release must give too.

`python -m tests.released_drops FILE DROPS`, run on that release, wrote stored/drops_v1.npz.
"""

import sys

import numpy as np

import jaxd2d
from jaxd2d import Scenario, Settings
from tests.drops import key_of

CROWDED = Scenario(cellular=6, pairs=54, channels=9, cell_radius_m=90)
WIDE = Settings(delta_c_db=-10, delta_d_db=0, eta_c_db=15, eta_d_db=30)
CASES = {
    "paper": (Scenario(), Settings(), "hypergraph"),
    "few cellular": (Scenario(cellular=10, pairs=50, channels=10), Settings(), "hypergraph"),
    "three words": (Scenario(cellular=50, pairs=20, channels=30), Settings(), "hypergraph"),
    "large": (Scenario(cellular=30, pairs=150, channels=40), Settings(), "hypergraph"),
    "crowded": (CROWDED, Settings(), "hypergraph"),
    "wide": (CROWDED, WIDE, "hypergraph"),
    "greedy": (CROWDED, Settings(monodegree="greedy"), "hypergraph"),
    "wide greedy": (CROWDED, WIDE.replace(monodegree="greedy"), "hypergraph"),
    "degree": (CROWDED, Settings(monodegree="degree"), "hypergraph"),
    "strong": (CROWDED, Settings(rule="strong"), "hypergraph"),
    "q 3": (CROWDED, Settings(q=3), "hypergraph"),
    "q all": (CROWDED, Settings(q="all"), "hypergraph"),
    "graph": (Scenario(), Settings(), "graph"),
    "shadowed": (Scenario(path_loss="tr38901", shadowing="log-normal"), Settings(), "graph"),
}


def outcome(case, drops):
    """Orders, channels, and each drop's total received power by receiver and by transmitter."""
    scenario, settings, allocator = CASES[case]
    rows = []
    for index in range(drops):
        key = key_of(index, seed=7)
        drop = jaxd2d.draw_drop(key, scenario)
        found = jaxd2d.allocate(key, drop, settings, allocator)
        level = np.log(np.asarray(drop.power_mw, float))
        rows.append((found.order, found.channel, level.mean(axis=0), level.mean(axis=1)))
    names = "order", "channel", "sent", "received"
    return {name: np.array(each) for name, each in zip(names, zip(*rows, strict=True), strict=True)}


if __name__ == "__main__":
    arrays = {f"{c}/{k}": v for c in CASES for k, v in outcome(c, int(sys.argv[2])).items()}
    np.savez_compressed(sys.argv[1], **arrays)
