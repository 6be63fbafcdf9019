"""What the command line refuses, the functions of one drop refuse too, or warn of."""

import copy
import pickle
import warnings

import jax
import numpy as np
import pytest

import jaxd2d
from jaxd2d import Allocation, InputError, Scenario
from tests.drops import key_of

CELL = Scenario(cellular=2, pairs=2, channels=2)
GAINS = 1e-9 * np.array([[9, 8, 1, 2], [9, 8, 1, 2], [1, 2, 700, 3], [4, 1, 2, 600]])
NOT_GAINS = {
    "dB": (10 * np.log10(GAINS), "not negative"),
    "complex": (GAINS * (1 + 1j), "not complex"),
    "NaN": (GAINS * np.nan, "finite"),
    "transposed": (GAINS.T, "transposed"),
    "huge": (GAINS * 1e50, "No gain may be over"),
    "ragged": ([[1, 2], [3]], "differ in length"),
    "text": (GAINS.astype(str), "real"),
    "small": (GAINS[:3, :3], "shape"),
}


@pytest.mark.parametrize("kind", NOT_GAINS)
def test_what_cannot_be_gains_is_refused_everywhere(kind):
    gains, words = NOT_GAINS[kind]
    for call in (
        lambda: jaxd2d.drop_from_gains(gains, CELL),
        lambda: jaxd2d.drop_from_gains(GAINS, CELL, known=gains),
        lambda: jax.jit(lambda: jaxd2d.drop_from_gains(gains, CELL))(),
        lambda: jaxd2d.soft_capacity(key_of(0), CELL, gains=gains),
        lambda: jaxd2d.perturbed_capacity(key_of(0), CELL, gains=gains),
    ):
        with pytest.raises(InputError, match=words):
            call()
    with pytest.raises(InputError):
        jaxd2d.allocate_gains(gains, CELL)


def test_traced_gains_are_checked_for_their_type():
    with pytest.raises(InputError, match="not complex"):
        jax.vmap(lambda h: jaxd2d.drop_from_gains(h, CELL))(GAINS[None] * 1j)


def test_sound_input_gets_no_word(capsys):
    drop = jaxd2d.drop_from_gains(GAINS, CELL, known=np.stack([GAINS, GAINS]))
    assert (jaxd2d.rates(drop, [0, 1, -1, 1], [1, 0.5, 0, 1]) > 0).tolist() == [1, 1, 0, 1]
    assert not capsys.readouterr().err


@pytest.mark.parametrize("measure", [jaxd2d.rates, jaxd2d.sinr])
@pytest.mark.parametrize(
    ("channel", "share", "words", "refused_if_flat", "refused_if_selective"),
    [
        ([0, 1, 2, 0], None, "Link 2 has the channel 2", False, True),
        ([0, 1, -2, 0], None, "Link 2 has the channel -2", False, True),
        ([0, 1, 0.5, 0], None, "Link 2 has the channel 0.5", False, True),
        ([0, 1, np.nan, 0], None, "Link 2 has the channel nan", True, True),
        ([1, 1, 0, 0], None, "Channel 1 has more than one cellular UE", False, False),
        ([0, 1, 1, 0], [1, 20, 1, 1], "Link 1 has the power share 20", False, False),
        ([0, 1, 1, 0], [1, 20, -3, 1], "Link 2 has the power share -3", True, True),
        ([0, 1, 1, 0], [1, 1, 1, np.nan], "Link 3 has the power share nan", True, True),
        ([0, 1, 1], None, "each of 4 links", True, True),
        (Allocation(np.zeros(4, int)), None, "each of 4 links", True, True),
    ],
)
def test_channels_and_shares(
    measure, channel, share, words, refused_if_flat, refused_if_selective, capsys
):
    for gains, is_refused in (GAINS, refused_if_flat), ([GAINS] * 2, refused_if_selective):
        drop = jaxd2d.drop_from_gains(gains, CELL)
        if is_refused:
            with pytest.raises(InputError, match=words):
                measure(drop, channel, share)
        else:
            assert np.isfinite(measure(drop, channel, share)).all()
            assert f"Warning: {words}" in capsys.readouterr().err


def test_a_warning_in_a_loop_is_given_once_at_the_callers_line():
    drop = jaxd2d.drop_from_gains(GAINS, CELL)
    with warnings.catch_warnings(record=True, action="default") as given:
        for _ in range(30):
            jaxd2d.rates(drop, [0, 1, 2, 0])
    assert [(each.category, each.filename) for each in given] == [(jaxd2d.InputWarning, __file__)]


def test_allocate_checks_a_user_s_allocator(capsys):
    drop = jaxd2d.drop_from_gains(GAINS, CELL)
    jaxd2d.allocate(key_of(0), drop, None, lambda *_: np.arange(4))
    assert "Link 2 has the channel 2" in capsys.readouterr().err
    with pytest.raises(InputError, match="power share -1"):
        jaxd2d.allocate(key_of(0), drop, None, lambda *_: (np.arange(4) % 2, -np.ones(4)))


def test_a_batch_or_an_array_is_no_drop():
    batch = jax.vmap(lambda gain: jaxd2d.drop_from_gains(gain, CELL))(np.stack([GAINS] * 4))
    for wrong, words in (batch, "vmap"), (GAINS, "drop_from_gains"):
        for call in jaxd2d.build_hypergraph, lambda drop: jaxd2d.rates(drop, [0, 1, 0, 1]):
            with pytest.raises(InputError, match=words):
                call(wrong)


def test_an_order_is_a_permutation():
    with pytest.raises(InputError, match="each of 0 to 3 once"):
        jaxd2d.soft_capacity(key_of(0), CELL, gains=GAINS, order=[0, 1, 1, 3])


def test_an_allocation_keeps_all_its_parts():
    whole = Allocation(np.arange(3), np.arange(3), 2, np.ones(3), 7.0)
    assert whole._asdict()["upper_bound"] == 7
    assert len(whole) == 5
    for same in (
        Allocation(**whole._asdict()),
        Allocation._make(whole._asdict().values()),
        copy.deepcopy(whole),
        pickle.loads(pickle.dumps(whole)),
    ):
        assert same == whole
        assert not same != whole  # noqa: SIM202
    for name in whole._asdict():
        for value in None, np.full(3, 0.5):
            assert whole._replace(**{name: value}) != whole
    assert tuple(Allocation(1, 2, 3)) == (1, 2, 3, None, None)
    assert Allocation(1, 2, 3) != Allocation(1, 2, 4)
