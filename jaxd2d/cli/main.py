"""The `jaxd2d` program: what it sets up before any command, and how it ends."""

import contextlib
import errno
import gc
import hashlib
import io
import os
import platform
import shutil
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxd2d.cli.drop_commands import allocate, export, run
from jaxd2d.cli.plot_command import plot
from jaxd2d.cli.signals import leaving_soon_after_a_signal, stopping_on_signals
from jaxd2d.cli.sweep_commands import paper, sweep
from jaxd2d.cli.tune_command import tune
from jaxd2d.errors import InputError, InputWarning, missing_library
from jaxd2d.host.notices import as_plain_lines
from jaxd2d.host.process import with_room_for_frames
from jaxd2d.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in run, allocate, sweep, plot, paper, tune, export:
    app.command()(_command)


def _processor() -> str:
    """A name for the instruction set: code compiled for one CPU can crash another."""
    description = f"{platform.machine()} {platform.node()}"
    with contextlib.suppress(OSError):
        first_core = Path("/proc/cpuinfo").read_text(errors="replace").split("\n\n")[0]
        wanted = "model name", "flags", "Features", "CPU part"
        lines = (line for line in first_core.splitlines() if line.startswith(wanted))
        description = "".join(lines) or description
    return hashlib.sha256(description.encode()).hexdigest()[:16]


def cache_folder(name: str) -> Path:
    """This user's folder of that name for this processor, made if need be."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = home / name / _processor()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder


def _use_compilation_cache() -> None:
    """Points JAX, before it is imported, at a folder that keeps programs between commands.

    The cache only saves time, so a folder that is damaged or cannot be written fails no command.
    """
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = cache_folder("jaxd2d")
    except (OSError, RuntimeError):
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    show = warnings.showwarning

    def mend_or_show(message: Warning | str, *rest: Any) -> None:
        if "persistent compilation cache" not in str(message):
            show(message, *rest)
        elif "reading" in str(message):
            # JAX compiles afresh, but would leave the damaged entry for every later run.
            shutil.rmtree(folder, ignore_errors=True)
            with contextlib.suppress(OSError):
                folder.mkdir(mode=0o700)

    warnings.showwarning = mend_or_show  # type: ignore[assignment]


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
    _use_compilation_cache()


@with_room_for_frames
def launch() -> int:
    """`main` as a whole process. It collects less garbage, to start and end sooner."""
    gc.set_threshold(200_000)  # importing and tracing JAX make many objects and little garbage
    try:
        with leaving_soon_after_a_signal():
            return main()
    finally:
        gc.freeze()


def main(arguments: list[str] | None = None) -> int:
    """Runs a command line and returns its exit code: 2 for bad input."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):  # its encoding may lack η, or a link's label
            stream.reconfigure(errors="backslashreplace")
    with as_plain_lines(no_repeats=True), stopping_on_signals() as exit_codes:
        exit_codes.append(_run_reporting_errors(arguments))
    return exit_codes[0]  # a signal's, if one came


def _run_command(arguments: list[str] | None) -> int:
    try:
        return int(app(arguments, prog_name="jaxd2d", standalone_mode=False) or 0)
    except (RuntimeError, AssertionError):
        if "jax" in sys.modules:  # a bad JAX_PLATFORMS fails wherever JAX is first used
            from jaxd2d.kernels.devices import check_platforms

            check_platforms()
        raise


def _run_reporting_errors(arguments: list[str] | None) -> int:
    try:
        return _run_command(arguments)
    except (InputError, InputWarning) as error:  # the second under PYTHONWARNINGS=error
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except ModuleNotFoundError as error:  # in a checkout that was not installed
        print(f"Error: {missing_library('This', [str(error.name).split('.')[0]])}", file=sys.stderr)
        return 2
    except Exception as error:
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:  # on standard output
            print(f"Error: Cannot write the output: {error.strerror}.", file=sys.stderr)
            return 2
        # Typer's usage errors have no public class that all its versions share.
        if not hasattr(error, "format_message"):
            raise
        if message := error.format_message():
            print(f"Error: {message.rstrip('.')}. See --help.", file=sys.stderr)
        return 2
