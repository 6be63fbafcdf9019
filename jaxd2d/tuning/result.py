"""What tuning found."""

import dataclasses
import json
from pathlib import Path
from typing import Any

from jaxd2d.options.groups import as_dict
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import THRESHOLDS, Settings
from jaxd2d.system.names import as_stored
from jaxd2d.system.storage import write_whole

FORMAT, FORMAT_VERSION = "jaxd2d tuning", 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tuned:
    """The outcome of `tune`. Pass `scenario` and `settings` on to `simulate` or `sweep`."""

    #: With the tuned values in place, or as they were if tuning did not help.
    scenario: Scenario
    settings: Settings
    allocator: str
    start: dict[str, float]
    parameters: dict[str, float]
    improved: bool
    min_cellular_rate: float | None
    floor_met: bool | None
    #: False if there were too few given drops to keep some for scoring.
    held_out: bool
    #: "before", "after", "diff" and the "_se" of each, for objective, capacity, cellular_rate and
    #: cellular_outage: the hard algorithm on `scoring_drops` drops.
    scores: dict[str, dict[str, float]]
    scoring_drops: int
    #: Each parameter and each score's name, step by step, on the training drops.
    trajectory: dict[str, list[float]] = dataclasses.field(repr=False)
    #: Seed, bounds, gradient, steps, drops_per_step and versions.
    method: dict[str, Any] = dataclasses.field(repr=False)

    def to_json(self) -> str:
        """The saved form. A user's function is recorded by name."""
        options = as_dict(self.scenario, self.settings)
        own = {k: v for k, v in vars(self).items() if k not in ("scenario", "settings")}
        document = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "thresholds": {name: options[name] for name in THRESHOLDS},
            "options": options,
        }
        return json.dumps(document | own, default=as_stored)

    def save(self, path: str | Path) -> None:
        """Writes the JSON that `--tuned` and `read_tuned` load."""
        write_whole(path, self.to_json().encode())
