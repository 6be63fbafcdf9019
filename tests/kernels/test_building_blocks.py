"""Each method that a kind of device has for a kernel's building block, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.throughput import instruction_sets
from jaxd2d.kernels import bitset
from jaxd2d.kernels.arrays import at, row_sums
from jaxd2d.kernels.channel_sums import sums_by_channel, sums_over_sharers
from jaxd2d.kernels.kernel import kernel
from jaxd2d.kernels.native import both_apart
from jaxd2d.kernels.rows import Repeats, packed_rows
from jaxd2d.kernels.target import tracing_for

RNG = np.random.default_rng(0)


@pytest.fixture(params=[True, False], ids=["cpu", "accelerator"])
def each(request):
    def run(function, *cases):
        with tracing_for(request.param):
            return jax.tree.map(np.asarray, jax.vmap(kernel(function))(*cases))

    return run


def test_row_sums_count_a_mask_of_several_words():
    mask = np.arange(96) < np.arange(97)[:, None]
    assert np.array_equal(row_sums(jnp.asarray(mask)), np.arange(97))


@pytest.mark.parametrize("runs", [1, 3])
@pytest.mark.parametrize("is_elementwise", [True, False])
def test_packed_rows_at_every_size(each, is_elementwise, runs):
    sizes = np.array([(n, stop) for stop in range(33) for n in range(0, stop + 1, runs)], np.int32)
    given = RNG.integers(1, 999, (32, 32)).astype(np.float32)

    def square(size):
        def work(is_repeated, values):
            return values + 1000 * is_repeated

        rows = Repeats(size[0], runs), size[1]
        return packed_rows(lambda row: [at(given, row)], work, *rows, given, is_elementwise)

    for (repeated, stop), found in zip(sizes, each(square, sizes), strict=True):
        expected = np.zeros_like(given)
        expected[:stop, :stop] = given[:stop, :stop]
        for run in np.split(np.arange(repeated), runs) if repeated else []:
            expected[run, :stop] = given[run[-1], :stop] + 1000
        np.testing.assert_array_equal(found, expected)


def test_sums_over_sharers_for_groups_of_every_size(each):
    counts = np.array([1, 1, 2, 3, 4, 9, 32])[:, None]
    channel = RNG.integers(-1, counts, (len(counts), 96)).astype(np.int32)
    channel[0], channel[-1, :40] = 31, -1
    own, others = RNG.integers(1, 99, (2, *channel.shape)).astype(np.float32)
    found = each(lambda *x: sums_over_sharers(jnp.multiply, *x, 32), own, others, channel)
    shares = (channel[:, :, None] == channel[:, None]) & ~np.eye(96, dtype=bool)
    np.testing.assert_array_equal(found, (channel >= 0) * own * (shares * others[:, None]).sum(2))


def test_sums_by_channel(each):
    links = np.arange(97, dtype=np.int32)
    channel = np.where(np.arange(96) < links[:, None], RNG.integers(-1, 32, (97, 96)), -1)
    terms = np.where(channel < 0, 0, RNG.integers(99, size=channel.shape)).astype(np.float32)
    (found,) = each(lambda t, c, n: sums_by_channel([t], c, n, 32), terms, channel, links)
    expected = (terms[..., None] * (channel[..., None] == np.arange(32))).sum(1)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("length", [32, 96])
def test_the_least_and_the_largest(each, length):
    ends = np.sort(RNG.integers(-(2**31) + 32, 2**31 - 32, (300, 2, 1)), axis=1)
    values = RNG.integers(ends[:, 0], ends[:, 1], (300, length), np.int32)
    values[:2] = [[-(2**31) + 32], [2**31 - 33]]
    found = each(lambda x: (bitset.smallest(x), bitset.largest(x)), values)
    np.testing.assert_array_equal(found, (values.min(1), values.max(1)))


def test_two_arrays_from_one_loop_keep_every_bit(each):
    """Also those that would be NaNs or subnormal as floats."""
    words = RNG.integers(2**32, size=(2, 50, 64), dtype=np.uint32)
    words[:, :10] |= np.uint32(0x7F800000)
    words[:, 10:20] &= np.uint32(0x807FFFFF)
    np.testing.assert_array_equal(each(both_apart, *words), words)


@pytest.mark.parametrize("length", [32, 96])
def test_the_two_argmaxes(each, length):
    values = RNG.integers(-40, 40, (300, length)) * 10.0 ** RNG.integers(-20, 20, (300, 1))
    values = np.where(RNG.random(values.shape) < RNG.random((300, 1)) ** 0.1, -np.inf, values)
    for found in each(lambda x: (bitset.argmax(x), bitset.rough_argmax(x)), jnp.float32(values)):
        np.testing.assert_array_equal(found, values.argmax(1))


def test_the_benchmark_holds_both_compilers_to_avx2_where_there_is_more():
    assert [each.name for each in instruction_sets(["sse2", "avx2"])] == ["AVX2"]
    assert instruction_sets(["avx2", "avx512f"]) == [
        ("AVX-512", "", "native"),
        ("held to AVX2", "--xla_cpu_max_isa=AVX2", "x86-64-v3"),
    ]
