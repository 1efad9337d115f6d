"""The manual's validation cases; of those on whole networks, a sample."""

import shutil
from functools import partial

import pytest

import against_ngspice
import against_theory
from against_power_flow import hand_back, undisturbed

NGSPICE = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
CASES = [
    *against_theory.CASES,
    *(pytest.param(case, marks=NGSPICE) for case in against_ngspice.CASES),
    pytest.param(partial(against_ngspice.inrush, "piecewise-linear"), marks=NGSPICE, id="piecewise-linear inrush"),
    pytest.param(partial(undisturbed, ["case14", "case39", "example_multivoltage"]), id="undisturbed"),
    pytest.param(partial(hand_back, ["case14", "case39"], 1), id="hand_back"),
]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_it_is_within_its_bound(case):
    found = case()
    assert found.error <= found.bound
