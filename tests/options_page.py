"""Writes the tables of docs/options.md from the declarations: `python -m tests.options_page`."""

import dataclasses
from pathlib import Path

from jaxd2d.options.file_format import FileFormat
from jaxd2d.options.groups import TOPICS
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import Settings
from jaxd2d.report.tables import markdown_table

PAGE = Path(__file__).parent.parent / "docs/options.md"
FIELDS = {f.name: (g, f) for g in (Scenario, Settings, FileFormat) for f in dataclasses.fields(g)}
SECTIONS = TOPICS | {"File options": list(FileFormat.specs())}


def row(name):
    group, field = FIELDS[name]
    owner = "read_gains" if group is FileFormat else group.__name__
    default = "" if field.default is None else str(field.default)
    return [f"`{name}`", f"`{owner}`", default, field.metadata["spec"].help]


def page():
    assert sorted(name for names in SECTIONS.values() for name in names) == sorted(FIELDS)
    parts = [PAGE.read_text(encoding="utf-8").split(f"\n## {next(iter(SECTIONS))}")[0].rstrip()]
    for title, names in SECTIONS.items():
        header = ["Name", "In Python", "Default", "Meaning"]
        parts += [f"## {title}", markdown_table(header, map(row, names))]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
