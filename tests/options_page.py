"""Writes the tables of docs/options.md from the declarations: `python -m tests.options_page`."""

import dataclasses
from pathlib import Path

from jaxd2d.options.file_format import FileFormat
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import Settings
from jaxd2d.report.summary import markdown_table

PAGE = Path(__file__).parent.parent / "docs/options.md"
GROUPS = {"Scenario": Scenario, "Settings": Settings, "File options": FileFormat}


def page():
    parts = [PAGE.read_text(encoding="utf-8").split("\n## Scenario")[0].rstrip()]
    for title, group in GROUPS.items():
        rows = [
            [f"`{f.name}`", "" if f.default is None else str(f.default), f.metadata["spec"].help]
            for f in dataclasses.fields(group)
        ]
        parts += [f"## {title}", markdown_table(["Name", "Default", "Meaning"], rows)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
