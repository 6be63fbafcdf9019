"""Opens the FILE of `allocate` and `tune` under the flags given."""

from pathlib import Path

from jaxd2d.backend.pytrees import Scenario, Settings
from jaxd2d.cli import flags
from jaxd2d.errors import InputError
from jaxd2d.files.gains import open_gains
from jaxd2d.files.tuned import load_tuning
from jaxd2d.options.file_format import FileFormat
from jaxd2d.options.groups import changed
from jaxd2d.simulation.gains import Gains, as_gains


def _sizes(links: int, cellular: int | None, pairs: int | None, usual: Scenario) -> dict[str, int]:
    if cellular is None and pairs is None and links != usual.links:
        raise InputError(
            f"It has {links} links. Say how many of them, from the first, are cellular UEs with "
            "-N (0 for none)."
        )
    if cellular is None:
        cellular = usual.cellular if pairs is None else max(links - pairs, 0)
    if pairs is None:
        pairs = max(links - cellular, 0)
    if cellular + pairs != links:
        raise InputError(
            f"It has {links} links, but -N {cellular} and -M {pairs} make {cellular + pairs}."
        )
    return {"cellular": cellular, "pairs": pairs}


def open_file(
    path: Path, given: flags.Given, tuned: Path | None, seed: str | None
) -> tuple[Gains, Settings]:
    """The file's gains, under a scenario whose N and M are completed to fit it."""
    is_for_file = FileFormat.specs().__contains__
    format = FileFormat(**{k: v for k, v in given.items() if is_for_file(k)})
    scenario, settings = flags.model_of(
        {k: v for k, v in given.items() if not is_for_file(k)}, tuned
    )
    cellular, pairs = given.get("cellular"), given.get("pairs")

    # Received powers in dBm were measured at the transmit powers from before any tuning.
    before = {k: v for k, v in load_tuning(tuned).start.items() if k not in given} if tuned else {}
    measured, _ = changed(before, scenario)

    def sizer(links: int, stated: int | None) -> Scenario:
        return measured.replace(
            **_sizes(links, stated if cellular is None else cellular, pairs, scenario)
        )

    links = None if cellular is None or pairs is None else cellular + pairs
    gains = open_gains(path, format, sizer, seed or 0, links)
    sizes = {"cellular": gains.scenario.cellular, "pairs": gains.scenario.pairs}
    return as_gains(gains, scenario.replace(**sizes)), settings
