"""What is to be run at one operating point: everything that a worker needs, checked."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxd2d.allocators.policies import shape_for
from jaxd2d.allocators.table import Allocator, Choices, by_label, check_fit
from jaxd2d.errors import InputError, unknown_name
from jaxd2d.kernels.devices import JaxConfig, check_platforms, current_jax_config, using_jax_config
from jaxd2d.options.limits import MAX_BATCH, MAX_SEED
from jaxd2d.options.scenario import Scenario, check_layout, check_motion
from jaxd2d.options.settings import Settings, runs_of
from jaxd2d.options.spec import Group, check_count, plain_values
from jaxd2d.plugins.libraries import version_of
from jaxd2d.plugins.tracing import TracedFunction
from jaxd2d.radio.fading import PathGains, shapes_of
from jaxd2d.radio.shape import Shape, Size
from jaxd2d.readers.gains import Gains, exported_options, paths_of
from jaxd2d.sim.metric import Metric, Metrics, user_metrics
from jaxd2d.sim.plugin_kinds import ALLOCATOR, KINDS, METRIC, Traces, traced
from jaxd2d.version import __version__

DEFAULT_ALLOCATORS = ("graph", "hypergraph")
DEFAULT_DROPS = 10_000
_DEVICES = ("auto", "cpu", "gpu", "tpu")
Stage = Allocator | Metric | str  # a user's function's record, or the name of its option


@dataclasses.dataclass(frozen=True)
class Job:
    """One operating point. The fields from `device` on say how it runs, not what comes out."""

    scenario: Scenario
    settings: Settings
    allocators: dict[str, Allocator]
    seed: int
    metrics: tuple[Metric, ...] = ()  # the user's
    read_gains: Callable[[slice], PathGains] | None = None  # of some drops, in place of a draw
    inherited: frozenset[str] = frozenset()  # options that came with those gains
    branch: int | None = None  # folded into the seed, for drops apart from a simulation's
    per_drop: bool = False
    device: str = "auto"
    batch_size: int | None = None
    threads: int | None = None
    jax_config: JaxConfig = dataclasses.field(default_factory=current_jax_config)

    @property
    def runs(self) -> int:
        """How often each allocator runs on a drop."""
        return runs_of(self.scenario.cells, self.settings)

    @property
    def links_a_run(self) -> int:
        """How many links an allocator sees at once."""
        return self.scenario.links // self.runs

    @property
    def shape(self) -> Shape:
        """The lengths of its arrays."""
        scenario, allocators = self.scenario, list(self.allocators.values())
        return shape_for(Size.of(scenario), scenario.is_selective, allocators, scenario.cells)

    @property
    def gain_bytes(self) -> int:
        """The size of one drop's gains in float32."""
        return 4 * sum(math.prod(shape) for shape in shapes_of(self.scenario) if shape is not None)

    @property
    def needs_host(self) -> bool:
        """Whether an allocator is solved on the host, in seconds a drop."""
        return any(record.needs_host(self.links_a_run) for record in self.allocators.values())

    @property
    def functions(self) -> list[Any]:
        """The user's, stage by stage."""
        allocators = [record.function for record in self.allocators.values() if record.is_plugin]
        metrics = [metric.function for metric in self.metrics]
        return [*self.scenario.functions.values(), *allocators, *metrics]

    def with_functions(self, change: Callable[[Any, Stage], object]) -> "Job":
        """The job with `change(function, stage)` in place of each of the user's functions."""

        def changed(record: Any) -> Any:
            return dataclasses.replace(record, function=change(record.function, record))

        options = {name: change(value, name) for name, value in self.scenario.functions.items()}
        return dataclasses.replace(
            self,
            scenario=self.scenario.unchecked(**options),
            allocators={k: changed(v) if v.is_plugin else v for k, v in self.allocators.items()},
            metrics=tuple(map(changed, self.metrics)),
        )

    def on_gains(self, gains: Gains) -> "Job":
        """The job on gains that are made already."""
        scenario, read_gains = self.scenario.without_functions(), functools.partial(paths_of, gains)
        return dataclasses.replace(
            self, scenario=scenario, read_gains=read_gains, inherited=exported_options(gains)
        )

    def versions(self) -> str:
        """The versions of jaxd2d and of the libraries that bear on the results."""
        solvers = (name for record in self.allocators.values() for name in record.libraries)
        names = dict.fromkeys(["jax", "jaxlib", "numpy", *solvers])
        return ", ".join([f"jaxd2d {__version__}", *(f"{x} {version_of(x)}" for x in names)])

    def check_fit(self) -> None:
        """Refuses cells and slots that cannot be drawn, and what its allocators cannot take."""
        scenario = self.scenario
        if not self.read_gains:
            check_layout(scenario)
        check_motion(scenario, has_gains=bool(self.read_gains))
        allocators = self.allocators.values()
        check_fit(allocators, scenario.links, self.settings, scenario.cells, scenario.slots)


def _group(name: str, value: Group | None, group: type[Group]) -> Group:
    if value is not None and not isinstance(value, group):
        are_gains = isinstance(value, Gains | np.ndarray | list)
        hint = " For gains, use simulate(read_gains(...)) or tune(gains=...)." if are_gains else ""
        raise InputError(
            f"{name} must be a jaxd2d.{group.__name__}, not {type(value).__name__}.{hint}"
        )
    return group() if value is None else value.unchecked(**plain_values(value))


def make_job(
    scenario: Scenario | None,
    settings: Settings | None,
    allocators: Choices,
    seed: int | str,
    *,
    metrics: Metrics = None,
    per_drop: bool = False,
    device: str = "auto",
    batch_size: int | None = None,
    threads: int | None = None,
) -> Job:
    """A job from a user's arguments."""
    check_platforms()
    if device not in _DEVICES:
        raise unknown_name("device", device, _DEVICES)
    if batch_size is not None:
        batch_size = check_count("batch_size", batch_size, 1, MAX_BATCH)
    return Job(
        _group("scenario", scenario, Scenario),
        _group("settings", settings, Settings),
        by_label(allocators),
        check_count("seed", seed, 0, MAX_SEED),
        user_metrics(metrics),
        per_drop=bool(per_drop),
        device=device,
        batch_size=batch_size,
        threads=None if threads is None else check_count("threads", threads, 1, 2**16),
        jax_config=current_jax_config(device),
    )


def with_traced_functions(job: Job, traces: Traces | None = None) -> Job:
    """The job with the user's functions as they compute now. `traces` spares tracing twice."""
    if not job.functions:
        return job
    traces = {} if traces is None else traces

    def as_it_is(function: Callable[..., object], stage: Stage) -> TracedFunction:
        kind = KINDS[stage] if isinstance(stage, str) else ALLOCATOR
        kind = METRIC if isinstance(stage, Metric) else kind
        example = kind.example(job.scenario, job.settings, job.shape.links)
        if not isinstance(stage, Metric):
            return traced(kind, function, example, traces)
        return traced(kind, function, example[: 2 + stage.takes_settings], traces, stage.name)

    with using_jax_config(job.jax_config):
        return job.with_functions(as_it_is)
