"""`jaxd2d allocate`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from jaxd2d.cli import flags
from jaxd2d.options.groups import changed, sized_for


@flags.with_model_options
def allocate(
    given: flags.Given,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Linear power gains.")],
    allocators: flags.Allocator = None,
    seed: flags.Seed = None,
    as_json: flags.Json = False,
    device: flags.Device = "auto",
    batch_size: flags.BatchSize = None,
) -> None:
    """Allocate channels on your own gains. The first N links are the cellular UEs."""
    allocator = flags.one_allocator(allocators)

    from jaxd2d.files.gains import read_gains
    from jaxd2d.report.allocations import write_json, write_tables
    from jaxd2d.simulation.given_gains import allocate_batches, checked_gains
    from jaxd2d.simulation.job import make_job

    gains = read_gains(file)
    scenario, settings = changed(sized_for(gains.shape[-1], given))
    job = make_job(scenario, settings, allocator, seed or 0, False, device, batch_size)
    batches = allocate_batches(checked_gains(gains, scenario), job)
    labels = [str(link) for link in range(scenario.links)]
    (write_json if as_json else write_tables)(batches, labels, scenario.cellular, sys.stdout)
