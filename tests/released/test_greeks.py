"""Every measure of `greeks` is still that of release 924f1c1. record_release.py recorded them."""

import json

import pytest
from support import DATA, assert_as_recorded
from support.released.greeks import CASES

RECORDS = json.loads((DATA / "greeks-924f1c1.json").read_text())

# These may be taken by differences, or depend on where a search ends.
WIDER = {"index_gamma": 1e-4, "quote01": 1e-4, "searched.correlation": 1e-4}
# Under a stochastic recovery a jump is the change in price, where the record has a derivative that
# came within the lattice's error of that. Theta is 1% of prices that each hold to 1e-9.
STOCHASTIC = {"base_correlation_fit": {"jump_to_default": 1e-5, "theta": 1e-7}}


@pytest.mark.parametrize("name", CASES)
def test_every_measure_holds(name, request):
    if name in STOCHASTIC:
        request.getfixturevalue("optimised")
    assert_as_recorded(CASES[name](), RECORDS[name], WIDER | STOCHASTIC.get(name, {}))
