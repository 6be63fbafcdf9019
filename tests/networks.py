"""Several cells in plain NumPy, from their definitions, and the network that tests share."""

import numpy as np

from jaxd2d import Scenario, Settings

OMEGA = np.exp(1j * np.pi / 3)
NETWORK = Scenario(cells=7, cellular=2, pairs=3, channels=2, cell_radius_m=60)
CENTRAL = Settings(coordination="central")


def sites(cells, radius):
    """Ring by ring, each from the x axis on."""
    rings = [[0], OMEGA ** np.arange(6), (1 + OMEGA) * OMEGA ** np.arange(6)]
    return 3**0.5 * radius * np.concatenate([*rings, 2 * rings[1]])[:cells]


def as_complex(points):
    return np.asarray(points, float) @ [1, 1j]


def distances(scenario, rx, tx):
    """`[..., rx, tx]`, between complex places."""
    step = {7: 2 + OMEGA, 19: 3 + 2 * OMEGA}[scenario.cells] * 3**0.5 * scenario.cell_radius_m
    shifts = [0, *step * OMEGA ** np.arange(6 * (scenario.wrap_around == "on"))]
    return np.min([abs(rx[..., :, None] - tx[..., None, :] + each) for each in shifts], axis=0)


def cell_of_links(scenario):
    cell = np.arange(scenario.cells)
    return np.concatenate([cell.repeat(scenario.cellular), cell.repeat(scenario.pairs)])


def losses_db(scenario, tx_m, rx_m):
    """M.2135 on every path: in line of sight, and out of it."""
    d = np.maximum(distances(scenario, as_complex(rx_m), as_complex(tx_m)), 3)
    is_enb = np.arange(scenario.links) < scenario.cells * scenario.cellular
    heights, log_f = np.where(is_enb, 9 * 0.5, 0.5 * 0.5)[:, None], np.log10(2.3)
    near = 22 * np.log10(d) + 28 + 20 * log_f
    far = 40 * np.log10(d) + 7.8 - 18 * np.log10(heights) + 2 * log_f
    los = np.where(d < 4 * heights * 2.3 / 0.3, near, far)
    return los, 36.7 * np.log10(d) + 22.7 + 26 * log_f


def sinrs(power, noise, channel, share=1):
    """Of one drop `[channel, rx, tx]`, or `[rx, tx]`."""
    link = np.arange(len(channel))
    power = np.asarray(power, float)
    power = (power[channel, link] if power.ndim == 3 else power) * share
    others = power * ((channel[:, None] == channel) & (link[:, None] != link))
    return (channel >= 0) * power.diagonal() / (noise + others.sum(1))


def has_two_ues_of_a_cell(scenario, channel):
    ues = scenario.cells * scenario.cellular
    taken = [x for x in zip(cell_of_links(scenario)[:ues], channel, strict=False) if x[1] >= 0]
    return len(set(taken)) < len(taken)
