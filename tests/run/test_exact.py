"""Totals against Python's fractions."""

from fractions import Fraction

import jax
import numpy as np
import pytest

from jaxd2d.options.limits import MAX_BATCH
from jaxd2d.run import exact

LARGEST = np.finfo(np.float32).max
digits_of = jax.jit(exact.digits_of)


def integers_of(values):
    return exact.integers_of(jax.device_get(digits_of(values)), values.shape[2])


@pytest.mark.parametrize("seed", range(3))
def test_any_float32_is_summed_and_multiplied_exactly(seed):
    bits = np.random.default_rng(seed).integers(2**32, size=(200, 2, 3), dtype=np.uint32)
    values = np.nan_to_num(bits.view(np.float32))
    values[:4, 0, 0] = 0.0, -0.0, 1e-45, -LARGEST
    whole = np.vectorize(lambda x: int(Fraction(float(x)) * 2**149), [object])(values)
    sums, products = integers_of(values)
    assert (sums == whole.sum(axis=0)).all()
    assert (products == (whole[..., None] * whole[:, :, None]).sum(axis=0)).all()


@pytest.mark.parametrize(
    "ends", [(65535.5, 65535.75), (-LARGEST, -np.nextafter(LARGEST, 0)), (2.0**-149, -(2.0**-148))]
)
def test_sums_stay_exact_and_fit_a_file_over_four_billion_drops(ends):
    sums, products = integers_of(np.resize(np.float32(ends), (MAX_BATCH, 1, 1)))
    sums, products = (
        exact.from_words(exact.as_words(totals * (2**32 // MAX_BATCH), words))
        for totals, words in ((sums, exact.SUM_WORDS), (products, exact.PRODUCT_WORDS))
    )
    found, (low, high) = exact.moments(2**32, sums, products), map(float, ends)
    assert found.mean.item() == (low + high) / 2
    expected = abs(high - low) / 2 / (2**32 - 1) ** 0.5
    assert found.mean_se.item() == pytest.approx(expected, rel=1e-12, abs=0)
