import nbformat
import pytest

from tests.stored_notebooks import NOTEBOOKS, pictures, run

# test_paper.py runs this one, with a longer time limit.
ON_THE_PAPER = NOTEBOOKS[1]


def shows_a_picture(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXD2D_QUICK", "1")
    return bool(pictures(run(path, tmp_path)))


@pytest.mark.parametrize("path", sorted({*NOTEBOOKS} - {ON_THE_PAPER}), ids=lambda path: path.stem)
@pytest.mark.slow
def test_notebook_runs_and_shows_a_picture(path, tmp_path, monkeypatch):
    assert shows_a_picture(path, tmp_path, monkeypatch)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_is_stored_run_and_small(path):
    assert pictures(nbformat.read(path, as_version=4))
    assert path.stat().st_size < 400_000
