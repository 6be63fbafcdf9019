"""`jaxd2d export`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxd2d.cli import flags
from jaxd2d.errors import InputError
from jaxd2d.host.storage import check_apart


@flags.with_model_options
def export(
    given: flags.Given,
    out: Annotated[Path, typer.Option(metavar="FILE.npz", help="The data set.")],
    allocators: flags.Allocator = None,
    drops: flags.Drops = None,
    seed: flags.Seed = None,
    tuned: flags.Tuned = None,
    force: flags.Force = False,
    device: flags.Device = "auto",
    threads: flags.Threads = None,
    batch_size: flags.BatchSize = None,
) -> None:
    """Write random drops as a data set, with an allocator's channels and powers as labels."""
    if out.suffix.lower() != ".npz":
        raise InputError(f"A data set is an archive of NumPy's. End {out} in .npz.")
    check_apart(out, tuned)
    model, allocator = flags.model_of(given, tuned), flags.one_allocator(allocators)

    from jaxd2d.run.export import export_drops

    choices = flags.typed(drops=drops, seed=seed, threads=threads, batch_size=batch_size)
    export_drops(out, *model, allocator, force=force, device=device, **choices)
    print(f"The data set is in {out}.")
