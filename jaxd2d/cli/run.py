"""`jaxd2d run`."""

from jaxd2d.cli import flags
from jaxd2d.host.storage import check_apart, write_whole
from jaxd2d.options.scenario import Scenario


@flags.with_file_options
def run(
    given: flags.Given,
    file: flags.Source = None,
    allocators: flags.Allocators = None,
    metrics: flags.Metrics = None,
    drops: flags.Drops = None,
    seed: flags.Seed = None,
    out: flags.TableOut = None,
    tuned: flags.Tuned = None,
    as_json: flags.Json = False,
    device: flags.Device = "auto",
    threads: flags.Threads = None,
    batch_size: flags.BatchSize = None,
) -> None:
    """Compare allocators over random drops, or over all the drops of a FILE."""
    kind = flags.table_kind(out)
    check_apart(out, file, tuned, flags.links_file(given))

    from jaxd2d.cli.gain_file import source_of
    from jaxd2d.report.run import print_run, run_json
    from jaxd2d.run.job import DEFAULT_ALLOCATORS
    from jaxd2d.run.simulate import as_dataset, make_point, run_point

    source, settings = source_of(file, given, tuned, seed)
    scenario = source if isinstance(source, Scenario) else source.scenario
    point = make_point(
        source,
        settings,
        flags.loaded(allocators) or DEFAULT_ALLOCATORS,
        drops or None,
        seed or 0,
        metrics=flags.loaded(metrics),
        device=device,
        batch_size=batch_size,
        threads=threads,
    )

    def show() -> None:
        if as_json:
            print(run_json(point, scenario, settings))
        else:
            print_run(point, scenario)

    try:
        run_point(point, progress=True)
    except SystemExit:  # a signal
        if point.done:
            show()
        raise
    try:
        if out and kind == "csv":
            from jaxd2d.report.csv_files import tidy_csv

            tidy_csv(as_dataset(point), out)
        elif out:
            write_whole(out, run_json(point, scenario, settings).encode())
    finally:  # even if the disk is full
        show()
