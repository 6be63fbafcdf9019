import numpy as np
import pytest
import xarray as xr

from jaxd2d.allocators.optimal import bounded
from jaxd2d.radio.shape import Shape
from jaxd2d.report.paper import experiments
from jaxd2d.report.paper.experiments import EXPERIMENTS
from tests.test_notebooks import ON_THE_PAPER, shows_a_picture


@pytest.mark.timeout(600)
@pytest.mark.slow
def test_paper(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(experiments, "ABLATION_SIZES", [(40, 20, 20)])  # each size compiles anew
    # Padding changes no drop, so all sizes can share one program.
    monkeypatch.setattr(Shape, "padded", lambda *_: Shape(96, 64, 96))
    monkeypatch.setattr(bounded, "_ROUNDS", 2)
    monkeypatch.setattr(bounded, "_NODES", 1000)
    assert cli("paper --drops 24 --out", tmp_path).code == 0
    assert len(EXPERIMENTS) == 7
    for name in (prefix + name for name in EXPERIMENTS for prefix in ("", "fitted_")):
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000
        assert (tmp_path / f"{name}.csv").stat().st_size > 100
    report = (tmp_path / "README.md").read_text(encoding="utf-8")
    rows = {row.split(" | ")[0]: row.split(" | ")[1:] for row in report.splitlines()}
    paper, ours, verdict, fitted, _ = rows["| Capacity, II − I, at 30, 30, 20"]
    capacity = xr.load_dataset(tmp_path / "capacity_vs_channels.nc").capacity.sel(channels=20)
    gap = capacity.sel(allocator="hypergraph") - capacity.sel(allocator="graph")
    assert (paper, verdict) == ("90", "no")
    assert 110 < float(fitted.split()[0]) < 200
    assert "out of 9,072 readings" in report
    assert float(ours.split()[0]) == pytest.approx(gap.item(), abs=0.5)
    assert rows["| Unserved cellular UEs, I, at 30, 30, 20"][-1] == "yes |"
    many, few = (
        xr.load_dataset(tmp_path / f"capacity_vs_pairs{end}.nc") for end in ("", "_optimum")
    )
    curve = experiments.with_optimum(many, few).capacity.sel(allocator="optimal")
    np.testing.assert_allclose(curve, many.capacity[-1] + few.capacity[1] - few.capacity[0])


@pytest.mark.timeout(600)
@pytest.mark.slow
def test_the_notebook_on_the_paper(tmp_path, monkeypatch):
    assert shows_a_picture(ON_THE_PAPER, tmp_path, monkeypatch)


def test_another_readme_is_left_alone(cli, tmp_path):
    (tmp_path / "README.md").write_text("mine")
    assert cli("paper --out", tmp_path).refuses("--force")
    assert (tmp_path / "README.md").read_text() == "mine"
