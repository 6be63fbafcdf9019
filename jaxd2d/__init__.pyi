# The public names. Type checkers read this file, and so does lazy_loader in __init__.py.

from . import rl as rl
from .allocators.allocation import Allocation as Allocation
from .errors import InputError as InputError
from .errors import InputWarning as InputWarning
from .hypergraph.explicit import Hypergraph as Hypergraph
from .hypergraph.listing import build_hypergraph as build_hypergraph
from .options.scenario import Scenario as Scenario
from .options.settings import Settings as Settings
from .radio.drop import Drop as Drop
from .readers.gains import Gains as Gains
from .readers.given_drop import drop_from_gains as drop_from_gains
from .readers.reading import read_gains as read_gains
from .report.cell_map import plot_drop as plot_drop
from .report.curves import plot_cdf as plot_cdf
from .report.curves import plot_sweep as plot_sweep
from .report.paper.reproduce import reproduce_paper as reproduce_paper
from .report.sweep_tables import tidy_csv as tidy_csv
from .report.tuning_report import plot_tuning as plot_tuning
from .rl.environment import Environment as Environment
from .run.allocate_gains import allocate_gains as allocate_gains
from .run.export import export_drops as export_drops
from .run.simulate import simulate as simulate
from .sim.metric import Metric as Metric
from .sim.numpy_functions import from_numpy as from_numpy
from .sim.one_drop import allocate as allocate
from .sim.one_drop import draw_drop as draw_drop
from .sim.one_drop import draw_positions as draw_positions
from .sim.one_drop import rates as rates
from .sim.one_drop import sinr as sinr
from .sweeps.study_file import read_study as read_study
from .sweeps.sweep import sweep as sweep
from .tuning.capacities import perturbed_capacity as perturbed_capacity
from .tuning.capacities import soft_capacity as soft_capacity
from .tuning.result import Tuned as Tuned
from .tuning.tune import tune as tune
from .tuning.tuning_file import read_tuned as read_tuned

__version__: str
