"""What tuning found."""

import dataclasses
import json
from pathlib import Path
from typing import Any

from jaxd2d.host.storage import write_whole
from jaxd2d.options.groups import as_dict
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import THRESHOLDS, Settings
from jaxd2d.plugins.names import as_stored
from jaxd2d.sweeps.migrations import TUNING_VERSION

FORMAT = "jaxd2d tuning"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tuned:
    """What `tune` found, and how much better it is than the start.

    Pass its `scenario` and `settings` on to `simulate` or `sweep`.

    Attributes:
        scenario: The scenario, with any tuned powers in place.
        settings: The settings, with any tuned thresholds, slopes and offsets in place.
        allocator: The name of the allocator that was tuned.
        start: The value at which each tuned parameter began, by name, in the option's own unit.
            That of the offsets is a tuple, with an entry for each link.
        parameters: The value that was chosen for each. It equals `start` unless `improved`.
        improved: Whether tuning clearly helped.
        min_cellular_rate: The floor on the mean cellular rate in bit/s/Hz, or None.
        floor_met: Whether the result meets that floor, or None if there is none.
        held_out: Whether the scores come from drops that tuning never saw. It is False only for
            fewer than eight drops of your own.
        scores: `scores[quantity][column]`, from the allocator itself with no smoothing. The
            quantities are "objective", "capacity", "cellular_rate" and "cellular_outage". The
            columns are the means "before" and "after", their paired difference "diff", and the
            standard errors "before_se", "after_se" and "diff_se".
        scoring_drops: How many drops the scores rest on.
        trajectory: For each parameter and each of those quantities, a list of its values at every
            step, on the training drops.
        method: The seed, bounds, gradient, steps, drops_per_step and library versions. Where
            drops share layouts, it also has either `scoring_layouts`, the number of unseen
            layouts that the scores rest on, or `shared_layouts`, if none are held out.

    Example:
        >>> import jaxd2d
        >>> cell = jaxd2d.Scenario(cellular=4, pairs=8, channels=4)
        >>> tuned = jaxd2d.tune(cell, None, "graph", steps=2)
        >>> tuned.start
        {'delta_c_db': 20.0, 'delta_d_db': 20.0}
        >>> tuned.scores["capacity"]["after"] >= tuned.scores["capacity"]["before"]
        True
    """

    scenario: Scenario
    settings: Settings
    allocator: str
    start: dict[str, Any]
    parameters: dict[str, Any]
    improved: bool
    min_cellular_rate: float | None
    floor_met: bool | None
    held_out: bool
    scores: dict[str, dict[str, float]]
    scoring_drops: int
    trajectory: dict[str, list[Any]] = dataclasses.field(repr=False)
    method: dict[str, Any] = dataclasses.field(repr=False)

    def to_json(self) -> str:
        """The text that `save` writes.

        Returns:
            JSON with all the options, the four thresholds and the other attributes. A function of
            yours is recorded by its name alone.

        Example:
            >>> import json
            >>> import jaxd2d
            >>> cell = jaxd2d.Scenario(cellular=4, pairs=8, channels=4)
            >>> tuned = jaxd2d.tune(cell, None, "graph", steps=2)
            >>> json.loads(tuned.to_json())["options"]["pairs"]
            8
        """
        options = as_dict(self.scenario, self.settings)
        attributes = {
            name: value
            for name, value in vars(self).items()
            if name not in ("scenario", "settings")
        }
        document = {
            "format": FORMAT,
            "format_version": TUNING_VERSION,
            "thresholds": {name: options[name] for name in THRESHOLDS},
            "options": {
                name: as_stored(value) if callable(value) else value
                for name, value in options.items()
            },
        }
        return json.dumps(document | attributes)

    def save(self, path: str | Path) -> None:
        """Writes the result as JSON, for `read_tuned` or the flag `--tuned` to load.

        The example under `read_tuned` saves a result and reads it back.

        Args:
            path: The file to write. One that exists is replaced.

        Raises:
            InputError: If the file cannot be written.
        """
        write_whole(path, self.to_json().encode())
