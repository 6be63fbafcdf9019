"""`jaxd2d paper`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxd2d.cli import flags


def paper(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write into.")],
    drops: flags.Drops = None,
    preset: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="Only this reading: default or fitted.", show_default="both"
        ),
    ] = None,
    seed: flags.Seed = None,
    force: flags.Force = False,
    scheduler: flags.Scheduler = None,
    device: flags.Device = "auto",
    threads: flags.Threads = None,
) -> None:
    """Run the paper's experiments: seven figures, their data, and its numbers beside ours."""
    from jaxd2d.report.paper.reproduce import reproduce_paper

    choices = flags.typed(drops=drops, preset=preset, seed=seed, threads=threads)
    report = reproduce_paper(out, **choices, force=force, scheduler=scheduler, device=device)
    print(f"The report is in {report}.")
