import ast

import pytest

from tests.conftest import ROOT

LAYERS = """errors options progress storage kernels loops arrays functions pytrees radio hypergraph
allocators simulation tuning files report cli""".split()


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_imports_go_one_way(layer):
    package = ROOT / "jaxd2d"
    for path in [*package.glob(f"{layer}.py"), *package.glob(f"{layer}/*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxd2d."):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(layer), path
