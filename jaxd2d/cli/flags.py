"""Flags that several commands share, each defined once."""

import dataclasses
import functools
import inspect
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxd2d.allocators.table import BUILT_IN, Choice
from jaxd2d.errors import InputError
from jaxd2d.host.storage import check_writable
from jaxd2d.options.file_format import FileFormat
from jaxd2d.options.groups import TOPICS, changed
from jaxd2d.options.scenario import PRESETS, Scenario, preset_options
from jaxd2d.options.settings import Settings
from jaxd2d.plugins.references import resolved

Command = Callable[..., None]
# The scenario and allocator options that were typed, parsed, under their Python names.
Given = dict[str, Any]

_MACHINE_PANEL = "Where it runs"
_ALLOCATOR_NAMES = f"{', '.join(BUILT_IN)}, or your own as FILE.py:NAME"
ManyAllocators = Annotated[
    list[str] | None,
    typer.Option(
        "--allocator",
        metavar="NAME",
        help=f"{_ALLOCATOR_NAMES}; repeatable.",
        show_default="graph, hypergraph",
    ),
]
OneAllocator = Annotated[
    list[str] | None,
    typer.Option(
        "--allocator", metavar="NAME", help=f"{_ALLOCATOR_NAMES}.", show_default="hypergraph"
    ),
]
UserMetrics = Annotated[
    list[str] | None,
    typer.Option(
        "--metric",
        metavar="FILE.py:NAME",
        help="Also measure your function of (drop, allocation); repeatable.",
    ),
]
DropCount = Annotated[
    str | None,
    typer.Option(
        "--drops", metavar="COUNT", help="Random drops a point: 10,000, or 4,000 for `paper`."
    ),
]
Seed = Annotated[
    str | None, typer.Option("--seed", metavar="COUNT", help="Random seed.", show_default="0")
]
Force = Annotated[
    bool, typer.Option("--force", help="Replace the output of another configuration.")
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        "--scheduler",
        metavar="ADDRESS",
        help="Run on this Dask scheduler.",
        rich_help_panel=_MACHINE_PANEL,
    ),
]
TunedFile = Annotated[
    Path | None,
    typer.Option(
        "--tuned", metavar="FILE", help="Take options from a result of `tune`; flags win."
    ),
]
Preset = Annotated[
    str | None,
    typer.Option(
        "--preset", metavar="NAME", help=f"A named radio, {' or '.join(PRESETS)}; flags win."
    ),
]
GainFile = Annotated[
    Path | None,
    typer.Argument(metavar="[FILE]", help="Your gains or positions, in place of random drops."),
]
TableOut = Annotated[
    Path | None, typer.Option("--out", metavar="FILE", help="Write a .csv or .json.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]


def _hide_cards(device: str) -> str:
    """Under `--device cpu`, JAX does not even start a card's driver."""
    if device == "cpu" and "jax" not in sys.modules:
        os.environ["JAX_PLATFORMS"] = "cpu"
    return device


Device = Annotated[
    str,
    typer.Option(
        "--device",
        metavar="NAME",
        help="auto, cpu, gpu or tpu.",
        callback=_hide_cards,
        rich_help_panel=_MACHINE_PANEL,
    ),
]
Threads = Annotated[
    int | None,
    typer.Option(
        "--threads",
        metavar="COUNT",
        help="Use at most so many cores or accelerators.",
        show_default="all that memory allows",
        rich_help_panel=_MACHINE_PANEL,
    ),
]
BatchSize = Annotated[
    int | None,
    typer.Option(
        "--batch-size",
        metavar="COUNT",
        help="The most drops in one call of the compiled program.",
        show_default="fits the device",
        rich_help_panel=_MACHINE_PANEL,
    ),
]

_FIELDS = {
    field.name: field
    for group in (Scenario, Settings, FileFormat)
    for field in dataclasses.fields(group)
}
_MACHINE_FLAGS = "scheduler", "device", "threads", "batch_size"


def flag_of(name: str) -> str:
    """An option's name on the command line."""
    return "--" + name.replace("_", "-")


def without_none(**values: Any) -> dict[str, Any]:
    """The keyword arguments that were given, so that the library's defaults fill the rest."""
    return {name: value for name, value in values.items() if value is not None}


def loaded(names: list[str] | None) -> list[Any] | None:
    """The values of a repeated flag, each once, with every FILE.py:NAME loaded as a function."""
    return list(map(resolved, dict.fromkeys(names))) if names else None


def one_allocator(names: list[str] | None) -> Choice:
    """The allocator of a command that takes a single one."""
    if names and len(names) > 1:
        raise InputError("This takes one --allocator. Run it once for each.")
    return resolved(names[0]) if names else "hypergraph"


def table_format(out: Path | None) -> str:
    """The format that a `TableOut` asks for, once it is known to be writable."""
    if out and out.suffix.lower() not in (".csv", ".json"):
        raise InputError(f"Cannot tell a format from {out}. End it in .csv or .json.")
    return check_writable(out).suffix.lower()[1:] if out else "table"


def links_file(given: Given) -> Path | None:
    """The file that --links names."""
    return Path(given["links"]) if "links" in given else None


def model_of(given: Given, tuned: Path | None) -> tuple[Scenario, Settings]:
    """The scenario and settings that the flags ask for."""
    if tuned is None:
        return changed(given)
    from jaxd2d.tuning.tuning_file import read_tuned

    return read_tuned(tuned, **given)


def _parameter(field: dataclasses.Field[object], panel: str) -> inspect.Parameter:
    """An option's flag, as the parameter that Typer looks for in a command's signature."""
    spec = field.metadata["spec"]
    option = typer.Option(
        *filter(None, (flag_of(field.name), spec.short)),
        help=spec.help,
        metavar=spec.metavar,
        show_default=False if field.default is None else str(field.default),
        rich_help_panel=panel,
    )
    return inspect.Parameter(
        field.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[str | None, option],
    )


def _with_options(topics: dict[str, list[str]], command: Command) -> Command:
    """The command with a flag for each of these options, under its topic in --help."""
    specs = {name: _FIELDS[name].metadata["spec"] for names in topics.values() for name in names}

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        texts = without_none(**{name: arguments.pop(name) for name in specs})
        values = {
            name: resolved(text) if specs[name].takes_function else text
            for name, text in texts.items()
        }
        given = {name: specs[name].parse(flag_of(name), value) for name, value in values.items()}
        if (preset := arguments.pop("preset")) is not None:
            preset_options(preset)  # refuses an unknown name
            given["preset"] = preset
        command(given, **arguments)

    keyword = inspect.Parameter.KEYWORD_ONLY
    parameters = [
        parameter.replace(kind=keyword)
        for parameter in inspect.signature(command).parameters.values()
        if parameter.name != "given"
    ]
    parameters.append(inspect.Parameter("preset", keyword, default=None, annotation=Preset))
    for topic, names in topics.items():
        parameters += [_parameter(_FIELDS[name], topic) for name in names]
    # Panels are shown in the order of their first flags, and that of the machine comes last.
    parameters.sort(key=lambda parameter: parameter.name in _MACHINE_FLAGS)
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def with_model_options(command: Command) -> Command:
    """Gives a command a flag for every scenario and allocator option, in place of `given`."""
    return _with_options(TOPICS, command)


def with_file_options(command: Command) -> Command:
    """Like `with_model_options`, and adds the flags that say how to read a file."""
    first, *rest = TOPICS.items()
    return _with_options(dict([first, ("Reading FILE", list(FileFormat.specs())), *rest]), command)
