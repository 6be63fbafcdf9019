"""A user's placement and fading."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxd2d
from jaxd2d import InputError, Scenario
from jaxd2d.plugins.references import resolved
from tests.conftest import ROOT
from tests.drops import key_of, many, one_by_one

CELL = Scenario(cellular=3, pairs=5, channels=3)
STILL = CELL.replace(path_loss="log-distance", path_loss_at_1m_db=30, path_loss_exponent=3)
STREETS, NAKAGAMI = (
    resolved(f"examples/street_grid.py:{n}", ROOT) for n in ("streets", "nakagami")
)


def exported(tmp_path, cell, drops=6):
    jaxd2d.export_drops(tmp_path / "d.npz", cell, None, "random", drops=drops, force=True)
    return dict(np.load(tmp_path / "d.npz"))


def distances_m(data):
    apart_m = data["rx_m"][:, :, None].astype(float) - data["tx_m"][:, None]
    return np.maximum(np.linalg.norm(apart_m, axis=-1), 3)


def in_numpy(rng, scenario):
    tx_m = rng.uniform(-1, 1, (scenario.links, 2)) * scenario.cell_radius_m
    return tx_m, np.where(np.arange(scenario.links)[:, None] < 3, np.nan, tx_m + 7)


@pytest.mark.parametrize("placement", [STREETS, jaxd2d.from_numpy(in_numpy)], ids=["jax", "numpy"])
def test_gains_follow_from_the_places_and_the_fades(tmp_path, placement):
    def fading(key, path):
        return path.rx_height_m + 1 / path.distance_m

    cell = STILL.replace(placement=placement, fading=fading, csi="large-scale")
    data = exported(tmp_path, cell)
    assert not data["rx_m"][:, :3].any()
    assert len(np.unique(data["tx_m"][:, 0], axis=0)) == 6
    distance_m, height_m = distances_m(data), np.repeat([10, 1.5], [3, 5])[:, None]
    np.testing.assert_allclose(data["known_gains"], 1e-3 * distance_m**-3, rtol=1e-4)
    np.testing.assert_allclose(data["gains"] / data["known_gains"], height_m + 1 / distance_m, 1e-5)
    places = jaxd2d.draw_positions(key_of(5), cell)
    np.testing.assert_allclose(places, [data["tx_m"][5], data["rx_m"][5]], rtol=1e-6)


def test_a_fading_is_told_the_line_of_sight_that_the_path_loss_was():
    by_loss = CELL.replace(path_loss=lambda path: 50 + 10 * path.is_los, fading="none")
    by_fade = CELL.replace(
        path_loss=lambda path: 50.0, fading=lambda _, path: 1 - 0.9 * path.is_los
    )
    found, expected = (
        one_by_one(each, 20, lambda _, drop: drop.power_mw) for each in (by_fade, by_loss)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("fading", "los", "m"),
    [
        (NAKAGAMI, "always", 3),
        (NAKAGAMI, "never", 1),
        (jaxd2d.from_numpy(lambda rng, path: rng.gamma(2, 1 / 2, len(path.is_los))), "never", 2),
    ],
)
def test_fades_are_independent_but_for_the_shared_enb(tmp_path, fading, los, m):
    data = exported(tmp_path, CELL.replace(fading=fading, los=los, csi="large-scale"), 400)
    fade = data["gains"] / data["known_gains"]
    assert (fade[:, :3] == fade[:, :1]).all()
    paths = fade[:, 2:].reshape(400, -1)
    assert stats.kstest(paths.ravel(), stats.gamma(m, scale=1 / m).cdf).pvalue > 0.01
    assert np.abs(np.corrcoef(paths.T) - np.eye(48)).max() < 0.25


@pytest.mark.parametrize(("cellular", "pairs"), [(0, 3), (3, 0), (0, 0)])
def test_cells_without_a_kind_of_link(cellular, pairs):
    cell = STILL.replace(cellular=cellular, pairs=pairs, placement=STREETS)
    found, expected = (
        jaxd2d.simulate(cell.replace(fading=each), None, "random", drops=5).capacity.item()
        for each in (lambda _, path: jnp.ones_like(path.distance_m), "none")
    )
    assert found == pytest.approx(expected, rel=1e-6)


def test_a_sweep_reaches_a_placement_and_varies_it(capsys):
    def ring(key, scenario):
        tx_m = jnp.full((scenario.links, 2), scenario.cell_radius_m / 2**0.5)
        return tx_m, tx_m

    cell = STILL.replace(cellular=1, pairs=0, fading="none", noise_dbm=-100)
    vary = {"placement": [ring, "area"], "cell_radius_m": [100, 1000]}
    result = jaxd2d.sweep(cell, None, "no-d2d", vary=vary, drops=3)
    expected = np.log2(1 + 10 ** (np.array([33, 3]) / 10))
    np.testing.assert_allclose(result.capacity.sel(placement="ring")[0], expected, rtol=1e-5)
    assert "Warning" not in capsys.readouterr().err
    jaxd2d.simulate(cell.replace(placement=ring, inner_radius_m=50), None, "no-d2d", drops=3)
    assert "inner_radius_m has no effect under the placement ring" in capsys.readouterr().err


def test_gradients_reach_what_they_close_over():
    def level_db(radius_m, scale):
        cell = STILL.replace(
            placement=lambda *_: (jnp.full((8, 2), radius_m), jnp.zeros((8, 2))),
            fading=lambda _, path: jnp.full(8, scale),
        )
        return 10 * jnp.log10(jaxd2d.draw_drop(key_of(0), cell).signal_mw[0])

    slopes = jax.grad(level_db, (0, 1))(100.0, 2.0)
    np.testing.assert_allclose(slopes, np.array([-30 / 100, 10 / 2]) / np.log(10), rtol=1e-4)


def signed(key, path):
    return jax.random.uniform(key, path.distance_m.shape) - 0.002


def endless(key, scenario):
    tx_m = jax.random.uniform(key, (scenario.links, 2))
    return 100 * tx_m, jnp.where(tx_m > 0.99, jnp.inf, 0)


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ({"fading": signed}, "signed gave a fade that is negative"),
        ({"placement": endless}, "endless gave a place"),
    ],
)
def test_a_bad_number_stops_every_entry_point_at_its_drop(tmp_path, option, words):
    cell = CELL.replace(**option)
    first = int(many(cell, 100, lambda _, drop: jnp.isnan(drop.power_mw).all()).argmax())
    assert first > 0
    for run in (
        lambda: jaxd2d.simulate(cell, None, "no-d2d"),
        lambda: jaxd2d.sweep(cell, None, "no-d2d"),
        lambda: exported(tmp_path, cell, 100),
    ):
        with pytest.raises(InputError, match=rf"{words}.* on drop {first}\."):
            run()
    assert not list(tmp_path.iterdir())
    for run in (
        lambda: jaxd2d.plot_drop(key_of(first), cell),
        lambda: jaxd2d.tune(cell, None, "graph"),
    ):
        with pytest.raises(InputError, match=words):
            run()


def test_a_fading_at_given_positions(capsys):
    def read(**options):
        return np.asarray(
            jaxd2d.read_gains(
                ROOT / "examples/positions.csv", CELL.replace(cellular=2, **options), fades=40
            )
        )

    doubled = read(fading=lambda _, path: 2 + 0 * path.distance_m, placement=STREETS)
    assert "placement cannot change" in capsys.readouterr().err
    np.testing.assert_allclose(doubled, 2 * read(fading="none"), rtol=1e-6)
    with pytest.raises(InputError, match=r"signed gave a fade.* on drop \d+"):
        read(fading=signed)
    jaxd2d.allocate_gains(doubled, Scenario(cellular=2, pairs=len(doubled[0]) - 2, fading=signed))
    assert "fading cannot change gains that are given" in capsys.readouterr().err


@pytest.mark.parametrize("wrap", [lambda f: f, jaxd2d.from_numpy], ids=["jax", "numpy"])
@pytest.mark.parametrize(
    ("option", "found", "words"),
    [
        ("placement", np.zeros((8, 2)), r"\(tx_m, rx_m\).*\(8, 2\)"),
        ("placement", (np.zeros((2, 8)),) * 2, r"\(8, 2\), not .* \(2, 8\)"),
        ("fading", 1.0, r"each path, of shape \(8,\)"),
        ("fading", np.ones(8, complex), "real power fade.*complex"),
        ("path_loss", np.ones((2, 3)), r"each path.* \(2, 3\)"),
    ],
)
def test_a_wrong_shape_is_named(wrap, option, found, words):
    def mine(*_):
        return found

    with pytest.raises(InputError, match=f"mine must return .*{words}"):
        jaxd2d.simulate(CELL.replace(**{option: wrap(mine)}), None, "no-d2d", drops=2)


def test_stale_knowledge_is_refused_by_name():
    with pytest.raises(InputError, match=r"csi stale.*fading of your own"):
        CELL.replace(fading=NAKAGAMI, csi="stale")


def test_a_path_loss_that_compares_its_paths_gets_the_same_spare_ones_as_in_every_release():
    """They are those of the pairs that would come next."""

    def from_the_mean(path):
        return 90 + jnp.abs(path.distance_m - path.distance_m.mean()) / 10

    cell = CELL.replace(path_loss=from_the_mean)
    few, full = (jaxd2d.draw_drop(key_of(0), cell.replace(pairs=n)).power_mw for n in (5, 29))
    np.testing.assert_array_equal(few, full[:8, :8])
