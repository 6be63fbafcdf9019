"""The `jaxd2d` program: its commands, and how it ends."""

import errno
import gc
import sys
from typing import Annotated

import typer

from jaxd2d.cli.allocate import allocate
from jaxd2d.cli.cache import use_compilation_cache
from jaxd2d.cli.export import export
from jaxd2d.cli.paper import paper
from jaxd2d.cli.plot import plot
from jaxd2d.cli.run import run
from jaxd2d.cli.signals import leaving_soon_after_a_signal, stopping_on_signals
from jaxd2d.cli.sweep import sweep
from jaxd2d.cli.tune import tune
from jaxd2d.errors import InputError, missing_library
from jaxd2d.host.encoding import print_anything
from jaxd2d.host.notices import as_plain_lines
from jaxd2d.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in run, allocate, sweep, plot, paper, tune, export:
    app.command()(_command)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"jaxd2d {__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Channel allocation for D2D links that reuse a cell's uplink."""
    use_compilation_cache()


def launch() -> int:
    """`main` for a process of its own, which spares the collector its start-up and its exit."""
    gc.set_threshold(200_000)  # importing and tracing JAX make many objects and little garbage
    try:
        with leaving_soon_after_a_signal():
            return main()
    finally:
        gc.freeze()


def main(arguments: list[str] | None = None) -> int:
    """Runs a command line and returns its exit code: 2 for bad input."""
    print_anything()
    with as_plain_lines(), stopping_on_signals() as codes:
        codes.append(_run(arguments))
    return codes[0]


def _run_command(arguments: list[str] | None) -> int:
    try:
        return int(app(arguments, prog_name="jaxd2d", standalone_mode=False) or 0)
    except (RuntimeError, AssertionError):
        if "jax" in sys.modules:  # it starts at its first use, wherever that is
            from jaxd2d.kernels.devices import check_platforms

            check_platforms()
        raise


def _run(arguments: list[str] | None) -> int:
    try:
        return _run_command(arguments)
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except ModuleNotFoundError as error:  # in a checkout that was not installed
        print(f"Error: {missing_library('This', [str(error.name).split('.')[0]])}", file=sys.stderr)
        return 2
    except Exception as error:
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:  # a file's would be named
            print(f"Error: Cannot write the output: {error.strerror}.", file=sys.stderr)
            return 2
        # Typer's usage errors have no public class that all its versions share.
        if not hasattr(error, "format_message"):
            raise
        if message := error.format_message():
            print(f"Error: {message.rstrip('.')}. See --help.", file=sys.stderr)
        return 2
