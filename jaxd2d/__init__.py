"""Channel allocation for D2D links that reuse a cell's uplink, simulated in JAX.

The names in `__all__` and in `rl.__all__` are the public API; the modules behind them are not. Each
is imported on first use, so importing the package is instant, starts no JAX backend and changes no
setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxd2d.host import forks as _forks  # noqa: F401 (it must be there before any fork)
from jaxd2d.version import __version__ as __version__

_HOMES = {
    "Allocation": "allocators.allocation",
    "Drop": "radio.drop",
    "Environment": "rl.environment",
    "Gains": "readers.gains",
    "Hypergraph": "hypergraph.explicit",
    "InputError": "errors",
    "InputWarning": "errors",
    "Metric": "sim.metric",
    "Scenario": "options.scenario",
    "Settings": "options.settings",
    "Tuned": "tuning.result",
    "allocate": "allocators.one_drop",
    "allocate_gains": "run.allocate_gains",
    "build_hypergraph": "hypergraph.listing",
    "draw_drop": "radio.draw",
    "draw_positions": "radio.draw",
    "drop_from_gains": "readers.one_drop",
    "export_drops": "run.export",
    "from_numpy": "run.numpy_functions",
    "perturbed_capacity": "tuning.capacities",
    "plot_cdf": "report.curves",
    "plot_drop": "report.cell_map",
    "plot_sweep": "report.curves",
    "plot_tuning": "report.tuning",
    "rates": "radio.rates",
    "read_gains": "readers.reading",
    "read_study": "sweeps.study_file",
    "read_tuned": "tuning.result_file",
    "reproduce_paper": "report.paper.reproduce",
    "simulate": "run.simulate",
    "sinr": "radio.rates",
    "soft_capacity": "tuning.capacities",
    "sweep": "sweeps.sweep",
    "tidy_csv": "report.csv_files",
    "tune": "tuning.tune",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from jaxd2d import rl as rl
    from jaxd2d.allocators.allocation import Allocation as Allocation
    from jaxd2d.allocators.one_drop import allocate as allocate
    from jaxd2d.errors import InputError as InputError
    from jaxd2d.errors import InputWarning as InputWarning
    from jaxd2d.hypergraph.explicit import Hypergraph as Hypergraph
    from jaxd2d.hypergraph.listing import build_hypergraph as build_hypergraph
    from jaxd2d.options.scenario import Scenario as Scenario
    from jaxd2d.options.settings import Settings as Settings
    from jaxd2d.radio.draw import draw_drop as draw_drop
    from jaxd2d.radio.draw import draw_positions as draw_positions
    from jaxd2d.radio.drop import Drop as Drop
    from jaxd2d.radio.rates import rates as rates
    from jaxd2d.radio.rates import sinr as sinr
    from jaxd2d.readers.gains import Gains as Gains
    from jaxd2d.readers.one_drop import drop_from_gains as drop_from_gains
    from jaxd2d.readers.reading import read_gains as read_gains
    from jaxd2d.report.cell_map import plot_drop as plot_drop
    from jaxd2d.report.csv_files import tidy_csv as tidy_csv
    from jaxd2d.report.curves import plot_cdf as plot_cdf
    from jaxd2d.report.curves import plot_sweep as plot_sweep
    from jaxd2d.report.paper.reproduce import reproduce_paper as reproduce_paper
    from jaxd2d.report.tuning import plot_tuning as plot_tuning
    from jaxd2d.rl.environment import Environment as Environment
    from jaxd2d.run.allocate_gains import allocate_gains as allocate_gains
    from jaxd2d.run.export import export_drops as export_drops
    from jaxd2d.run.numpy_functions import from_numpy as from_numpy
    from jaxd2d.run.simulate import simulate as simulate
    from jaxd2d.sim.metric import Metric as Metric
    from jaxd2d.sweeps.study_file import read_study as read_study
    from jaxd2d.sweeps.sweep import sweep as sweep
    from jaxd2d.tuning.capacities import perturbed_capacity as perturbed_capacity
    from jaxd2d.tuning.capacities import soft_capacity as soft_capacity
    from jaxd2d.tuning.result import Tuned as Tuned
    from jaxd2d.tuning.result_file import read_tuned as read_tuned
    from jaxd2d.tuning.tune import tune as tune
else:

    def __getattr__(name: str) -> Any:
        if name == "rl":
            return importlib.import_module("jaxd2d.rl")
        if name not in _HOMES:
            raise AttributeError(f"module 'jaxd2d' has no attribute {name!r}")
        if _HOMES[name].startswith("options."):
            importlib.import_module("jaxd2d.plugins.pytrees")  # which makes them pytrees
        return getattr(importlib.import_module(f"jaxd2d.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "rl", "__version__"]
