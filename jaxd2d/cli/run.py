"""`jaxd2d run`."""

import json

from jaxd2d.cli import flags
from jaxd2d.options.groups import as_dict
from jaxd2d.storage import check_apart, write_whole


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
    batch_size: flags.BatchSize = None,
) -> None:
    """Compare allocators over random drops."""
    scenario, settings = flags.model_of(given, tuned)
    kind = flags.table_kind(out)
    check_apart(out, tuned)

    from rich.console import Console

    from jaxd2d.report.csv_files import tidy_csv
    from jaxd2d.report.summary import summary_json, summary_tables
    from jaxd2d.simulation.simulate import simulate

    choices = flags.typed(allocators=allocators, drops=drops, seed=seed)
    result = simulate(scenario, settings, **choices, device=device, batch_size=batch_size)
    document = json.dumps(summary_json(result) | {"options": as_dict(scenario, settings)}, indent=2)
    if out and kind == "csv":
        tidy_csv(result, out)
    elif out:
        write_whole(out, document.encode())
    if as_json:
        print(document)
        return
    console = Console(highlight=False)
    sizes = f"N = {scenario.cellular}, M = {scenario.pairs}, K = {scenario.channels}"
    console.print(f"{sizes}; {int(result.drops):,} drops")
    for table in summary_tables(result):
        console.print("", table)
