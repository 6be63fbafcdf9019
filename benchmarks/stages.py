"""Where Algorithm II's time goes, and how time and memory grow with the number of links.

python -m benchmarks.stages
"""

import functools
from typing import Any

import jax
import numpy as np
from jax import lax

import jaxd2d
from benchmarks.timing import Size, machine, scenario_of, seconds
from jaxd2d.allocators.algorithms import chooser_for
from jaxd2d.allocators.allocation import Allocation
from jaxd2d.hypergraph import conflicts, hyperedges
from jaxd2d.hypergraph.colouring import colour_drop
from jaxd2d.hypergraph.ordering import smallest_last
from jaxd2d.hypergraph.weak_rule import weak_rule
from jaxd2d.kernels.kernel import kernel
from jaxd2d.kernels.target import program
from jaxd2d.radio.network import Network
from jaxd2d.report.tables import markdown_table
from jaxd2d.sim.built_in_metrics import BUILT_IN
from jaxd2d.sim.step import first_slot, model_of, step

STAGES = "draw", "edges", "hubs", "order", "colour", "rates"
PROFILED = (30, 30, 20), (10, 50, 10), (100, 500, 100)
GROWING = [(links // 6, links - links // 6, links // 6) for links in (60, 120, 250, 500, 1000)]


@kernel
def colouring_stages(
    key: jax.Array, drop: Network, settings: jaxd2d.Settings, *, count: int
) -> Any:
    """What the last of so many of Algorithm II's stages gives."""
    edge, victims = conflicts.hypergraph_edges(drop, settings), conflicts.victims_of(drop, settings)
    graphs = hyperedges.link_graphs(victims, edge)
    order, _ = smallest_last(edge, graphs, drop.links, "exact")
    channel = colour_drop(
        chooser_for(key, drop, settings), drop, order, edge, weak_rule(victims, graphs, 2)
    )
    return (edge, graphs[-1], order, channel)[count - 1]


def first_stages(keys: jax.Array, settings: jaxd2d.Settings, *, size: Size, count: int) -> Any:
    """The pipeline up to a stage, on one core."""
    model = model_of(scenario_of(size), settings, [], built_in_metrics=tuple(BUILT_IN))

    def one(key: jax.Array) -> jax.Array:
        state = first_slot(model.source, key)
        drop = model.source.network(state.radio)
        last = drop.power_mw
        if count > 1:
            last = colouring_stages(key, drop, settings, count=min(count - 1, 4))
        if count == len(STAGES):
            last = step(model, state, [Allocation(last)])[1][0].values
        return lax.optimization_barrier(last).reshape(-1)[0]

    return lax.map(one, keys)


def cumulative(size: Size, counts: list[int]) -> tuple[np.ndarray, int]:
    """Least seconds a drop up to each count of stages, and the last program's working memory."""
    drops = max(int(256 * (60 / (size[0] + size[1])) ** 3), 2)
    arguments = jax.random.split(jax.random.key(0), drops), jaxd2d.Settings()
    jitted = program(first_stages, jax.default_backend() == "cpu", "size", "count")
    compiled = [jitted.lower(*arguments, size=size, count=count).compile() for count in counts]
    rounds = range(40 if drops > 8 else 4)
    times_s = [[seconds(functools.partial(each, *arguments)) for each in compiled] for _ in rounds]
    return np.min(times_s, axis=0) / drops, compiled[-1].memory_analysis().temp_size_in_bytes


def main() -> None:
    """Prints both tables."""
    print(machine())
    rows = []
    for size in PROFILED:
        times_s = cumulative(size, list(range(1, len(STAGES) + 1)))[0]
        shares = np.diff(times_s, prepend=0) / times_s[-1]
        rows.append([str(size)[1:-1], *(f"{100 * each:.0f}" for each in shares)])
    print(markdown_table(["% of the time", *STAGES], rows), end="\n\n", flush=True)

    links = [size[0] + size[1] for size in GROWING]
    measured = [cumulative(size, [len(STAGES)]) for size in GROWING]
    series = {
        "Time over that at V = 60": [t[0] / measured[0][0][0] for t, _ in measured],
        "MB a core": [b / 1e6 for _, b in measured],
    }
    rows = [
        [
            name,
            *(f"{x:.3g}" for x in values),
            f"{np.polyfit(np.log(links), np.log(values), 1)[0]:.1f}",
        ]
        for name, values in series.items()
    ]
    print(markdown_table(["V, with N = K = V / 6", *map(str, links), "fitted power of V"], rows))


if __name__ == "__main__":
    main()
