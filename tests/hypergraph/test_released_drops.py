import numpy as np
import pytest

from tests.conftest import ROOT
from tests.released_drops import CASES, outcome


@pytest.mark.parametrize("case", CASES)
def test_a_seed_keeps_its_drops_orders_and_channels(case):
    with np.load(ROOT / "tests/stored/drops_v1.npz") as stored:
        for name, found in outcome(case, len(stored[f"{case}/order"])).items():
            # Powers may round differently on another processor; whole numbers cannot pass this.
            np.testing.assert_allclose(found, stored[f"{case}/{name}"], rtol=0, atol=1e-4)
