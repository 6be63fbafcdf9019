import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jaxd2d
from jaxd2d.allocators.pairing import best_assignment
from jaxd2d.kernels.kernel import kernel
from jaxd2d.kernels.target import tracing_for
from tests.drops import drawn

KINDS = {
    "any": lambda rng, shape: rng.normal(size=shape),
    "ties": lambda rng, shape: rng.integers(-1, 3, shape),
    "alike": lambda rng, shape: rng.random(shape[1]) + 1e-3 * rng.random(shape),
    "sparse": lambda rng, shape: np.where(rng.random(shape) < 0.1, rng.random(shape), -np.inf),
    "tiny": lambda rng, shape: 1e-25 * rng.random(shape),
}


def best_value(gain):
    gain = np.maximum(gain, 0).astype(float)
    return gain[linear_sum_assignment(gain, maximize=True)].sum()


@pytest.mark.parametrize("on_cpu", [True, False])
def test_the_assignment_against_scipy(on_cpu):
    rng, makers = np.random.default_rng(0), list(KINDS.values()) * 40
    gains = np.array([make(rng, (64, 64)) for make in makers], np.float32)
    channels, links = rng.integers(65, size=(2, len(gains)), dtype=np.int32)
    gains = np.where(np.arange(64) < links[:, None, None], gains, 0)
    with tracing_for(on_cpu):
        found = np.asarray(jax.vmap(kernel(best_assignment))(gains, channels))
    for gain, count, channel in zip(gains, channels, found, strict=True):
        (served,) = np.nonzero(channel >= 0)
        taken = gain[channel[served], served].astype(float)
        assert len(set(channel[served])) == len(served)
        assert (channel < count).all()
        assert (taken > 0).all()
        np.testing.assert_allclose(taken.sum(), best_value(gain[:count]), rtol=1e-6)


@pytest.mark.parametrize(("cellular", "pairs", "channels"), [(30, 30, 20), (5, 50, 9), (9, 25, 32)])
def test_matching_reaches_scipy_s_value(cellular, pairs, channels):
    cell = jaxd2d.Scenario(cellular=cellular, pairs=pairs, channels=channels)
    for key, drop, power in drawn(cell, 10):
        snr = np.array(power) / float(drop.noise_mw)
        own = np.diag(snr)
        alone, ues = np.log2(1 + own), np.argsort(-own[:cellular])[:channels]
        gain = np.tile(alone[cellular:], (channels, 1))
        for k, ue in enumerate(ues):
            gain[k] = np.log2(1 + own[cellular:] / (1 + snr[cellular:, ue]))
            gain[k] += np.log2(1 + own[ue] / (1 + snr[ue, cellular:])) - alone[ue]
        found = jaxd2d.rates(drop, jaxd2d.allocate(key, drop, None, "matching").channel).sum()
        assert found == pytest.approx(alone[ues].sum() + best_value(gain), rel=1e-6)
