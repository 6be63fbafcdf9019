import ast
import re

import pytest

from tests.conftest import ROOT

LAYERS = """version errors options host kernels plugins radio hypergraph allocators sim readers run
rl sweeps tuning report cli""".split()
PACKAGE = ROOT / "jaxd2d"


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (name.name for name in node.names)


def test_every_part_has_a_layer():
    parts = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {part.removesuffix(".py") for part in parts} == {*LAYERS, "__init__"}


def test_only_the_kernels_ask_which_device_it_is_on():
    outside = (path for path in PACKAGE.rglob("*.py") if path.parent.name != "kernels")
    asks = re.compile(r"is_for_cpu|tracing_for|is_portable|\.platform\b|default_backend")
    assert [path.name for path in outside if asks.search(path.read_text(encoding="utf-8"))] == []


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_imports_go_one_way(layer):
    for path in [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]:
        for package, _, rest in (module.partition(".") for module in imported(path)):
            if package == "jaxd2d":
                assert rest.split(".")[0] in LAYERS[: LAYERS.index(layer) + 1], path
