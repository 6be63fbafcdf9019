"""Opens the FILE of `run`, `allocate` and `tune` under the flags given."""

from pathlib import Path

from jaxd2d.cli import flags
from jaxd2d.errors import InputError
from jaxd2d.options.file_format import FileFormat
from jaxd2d.options.limits import MAX_SEED
from jaxd2d.options.scenario import Scenario, preset_options
from jaxd2d.options.settings import Settings
from jaxd2d.options.spec import check_count
from jaxd2d.readers.gains import Gains
from jaxd2d.readers.request import Reading


def open_file(
    path: Path, given: flags.Given, tuned: Path | None, seed: str | None
) -> tuple[Gains, Settings]:
    """The file's gains, under a scenario whose N and M are completed to fit it."""
    # Only now, since these would add seconds to a run on random drops.
    from jaxd2d.readers.opening import open_gains
    from jaxd2d.tuning.tuning_file import load_tuning

    is_for_file = FileFormat.specs().__contains__
    format = FileFormat(**{k: v for k, v in given.items() if is_for_file(k)})
    typed = {name: value for name, value in given.items() if not is_for_file(name)}
    scenario, settings = flags.model_of(typed, tuned)
    tuning = load_tuning(tuned) if tuned else None
    before = {k: v for k, v in tuning.start.items() if k not in given} if tuning else {}
    reading = Reading(
        str(path),
        format,
        scenario,
        typed.keys() | preset_options(given.get("preset")).keys() | before.keys(),
        check_count("seed", seed or 0, 0, MAX_SEED),
        before_tuning=before,
    )
    return open_gains(path, reading, typed.keys()), settings


def source_of(
    path: Path | None, given: flags.Given, tuned: Path | None, seed: str | None
) -> tuple[Gains | Scenario, Settings]:
    """The file's gains if there is a file, and otherwise the scenario to draw from."""
    if path:
        return open_file(path, given, tuned, seed)
    for name in given.keys() & FileFormat.specs().keys():
        raise InputError(f"{flags.flag_of(name)} says how to read a FILE, and none is given.")
    return flags.model_of(given, tuned)
