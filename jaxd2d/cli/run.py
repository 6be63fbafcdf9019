"""`jaxd2d run`."""

import json

from jaxd2d.cli import flags
from jaxd2d.options.groups import as_dict
from jaxd2d.system.storage import check_apart, write_whole


@flags.with_model_options
def run(
    given: flags.Given,
    allocators: flags.Allocators = None,
    drops: flags.Drops = None,
    seed: flags.Seed = None,
    out: flags.TableOut = None,
    tuned: flags.Tuned = None,
    as_json: flags.Json = False,
    device: flags.Device = "auto",
    threads: flags.Threads = None,
    batch_size: flags.BatchSize = None,
) -> None:
    """Compare allocators over random drops."""
    scenario, settings = flags.model_of(given, tuned)
    kind = flags.table_kind(out)
    check_apart(out, tuned)

    from rich.console import Console

    from jaxd2d.report.summary import summary_json, summary_tables
    from jaxd2d.simulation.job import DEFAULT_ALLOCATORS, DEFAULT_DROPS, make_job
    from jaxd2d.simulation.statistics import point_variables
    from jaxd2d.sweeps.simulate import as_dataset, run_point

    job = make_job(
        scenario,
        settings,
        allocators or DEFAULT_ALLOCATORS,
        seed or 0,
        False,
        device,
        batch_size,
        threads,
    )
    point = run_point(job, drops or DEFAULT_DROPS, progress=True)
    summary = list(job.allocators), point_variables(point)
    document = json.dumps(
        summary_json(*summary) | {"options": as_dict(scenario, settings)}, indent=2
    )
    if out and kind == "csv":
        from jaxd2d.report.csv_files import tidy_csv

        tidy_csv(as_dataset(point), out)
    elif out:
        write_whole(out, document.encode())
    if as_json:
        print(document)
        return
    console = Console(highlight=False)
    sizes = f"N = {scenario.cellular}, M = {scenario.pairs}, K = {scenario.channels}"
    console.print(f"{sizes}; {point.done:,} drops")
    for table in summary_tables(*summary):
        console.print("", table)
