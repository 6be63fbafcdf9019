"""What `jaxd2d run` prints: a whole result, or a partial one after a signal."""

import json

from jaxd2d.options.groups import as_dict
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import Settings
from jaxd2d.plugins.names import as_stored
from jaxd2d.report.summary import summary_json, summary_tables
from jaxd2d.report.tables import print_table
from jaxd2d.run.point import Point
from jaxd2d.run.statistics import point_variables


def run_json(point: Point, scenario: Scenario, settings: Settings) -> str:
    """One document, with the options as they were given."""
    document = summary_json(list(point.job.allocators), point_variables(point))
    document |= {"partial": True} if point.done < point.drops else {}
    return json.dumps(
        document | {"options": as_dict(scenario, settings)}, indent=2, default=as_stored
    )


def _counted(point: Point, slots: int) -> str:
    text = f"{point.done:,}" + f" of {point.drops:,}" * (point.done < point.drops)
    text += " drops" if slots == 1 else f" episodes of {slots:,} slots"
    if point.by_layout and point.by_layout.layouts == 1:
        return f"{text} of one layout; errors are over its fades, and hold for no other layout"
    if by_layout := point.by_layout:
        first = f"only the first {by_layout.begun:,} of " * (by_layout.begun < by_layout.layouts)
        return f"{text} from {first}{by_layout.layouts:,} layouts; errors are over the layouts"
    return text


def print_run(point: Point, scenario: Scenario) -> None:
    """A line on what was run, and the tables."""
    sizes = f"N = {scenario.cellular}, M = {scenario.pairs}, K = {scenario.channels}"
    if scenario.cells > 1:
        sizes = f"{scenario.cells} cells of {sizes}, {point.job.settings.coordination}"
    partial = "Partial result, as the run was stopped. " * (point.done < point.drops)
    print(f"{partial}{sizes}; {_counted(point, scenario.slots)}\n")
    for table in summary_tables(list(point.job.allocators), point_variables(point)):
        print_table(table)
