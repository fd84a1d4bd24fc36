"""Prices and Greeks are still those of release 0.1.0. record_release.py recorded them."""

import json

import pytest
from support import DATA, assert_as_recorded, long_but
from support.released.cases import CASES

import diffcdo as dc

RECORDS = json.loads((DATA / "released-results.json").read_text())
REFUSED = [name for name, record in RECORDS.items() if record == "refused"]

QUICK = {
    "cds",
    "gaussian-exact-tranche",
    "gaussian-exact-basket",
    "gaussian-exact-nested_tranche",
    "gaussian-normal-tranche",
    "gaussian-monte_carlo-tranche",
    "clayton-large_pool-tranche",
    "base_correlation-exact-tranche",
}
SERVED = long_but(QUICK, [name for name in RECORDS if name not in REFUSED])


def test_every_case_has_a_record():
    assert set(RECORDS) == set(CASES)
    assert set(RECORDS) - set(REFUSED) >= QUICK


@pytest.mark.parametrize("name", SERVED)
def test_results_hold(name):
    assert_as_recorded(CASES[name](), RECORDS[name])


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_hold(name):
    with pytest.raises(dc.InputError):
        CASES[name]()
