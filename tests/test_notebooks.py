import nbformat
import pytest
from nbclient import NotebookClient

from tests.conftest import ROOT

NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
# test_paper.py runs this one, after a test that has compiled most of its programs.
ON_THE_PAPER = NOTEBOOKS.pop(1)


def shows_a_picture(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXD2D_QUICK", "1")
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=500, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_and_shows_a_picture(path, tmp_path, monkeypatch):
    assert shows_a_picture(path, tmp_path, monkeypatch)
