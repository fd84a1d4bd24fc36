"""Prices and Greeks are still those of release 0.1.0. record_release.py recorded them."""

import json

import pytest
from support import DATA, assert_as_recorded, chosen
from support.released.cases import CASES

import diffcdo as dc

RECORDS = json.loads((DATA / "released-results.json").read_text())
REFUSED = [name for name, record in RECORDS.items() if record == "refused"]

# Each engine with each payoff that it serves, and each model once, with the Greeks of all. The
# exact engine's tranches have the programs of test_every_model.py. `make test-released` runs the
# whole cross.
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
LONG = {
    *(f"{x}-exact-tranche" for x in ("double_t", "random_loadings", "gumbel", "frank", "cs")),
    *(f"{x}-exact-tranche" for x in ("loss_interpolation", "atm_mapping", "loss_mapping")),
    "components-exact-nested_basket",
    "dic-exact-basket",
    "student_t-normal-tranche",
    "mixed_dic-normal-tranche",
    "three_factor_dic-normal-tranche",
    "two_factor_dic-semi_analytic-tranche",
    "gaussian-monte_carlo-basket",
    "full_matrix-monte_carlo-nested_tranche",
    "loadings-monte_carlo-nested_basket",
    # The two kernels of larger pools, and what else no pairing has.
    "counted_kernel",
    "lattice_kernel",
    "discrete_recovery-normal",
    "cumulative_normal_recovery-monte_carlo",
    "sobol_and_importance_sampling",
    "past_default-tranche",
}
WITHOUT_GREEKS = {"counterparty_risk-monte_carlo"}  # a valuation that does not come from `price`
SERVED = chosen(
    [name for name in RECORDS if name not in REFUSED], quick=QUICK, long=LONG | WITHOUT_GREEKS
)


def test_every_case_has_a_record():
    assert set(RECORDS) == set(CASES)


def test_the_chosen_cases_have_every_model_and_each_engine_with_each_payoff():
    def parts(names):
        pairings = [name.split("-") for name in names if name.count("-") == 2]
        return {each[0] for each in pairings}, {tuple(each[1:]) for each in pairings}

    assert parts(QUICK | LONG) == parts(set(RECORDS) - set(REFUSED))
    assert all("cs01" in RECORDS[name] for name in QUICK | LONG)


@pytest.mark.parametrize("name", SERVED)
def test_results_hold(name):
    assert_as_recorded(CASES[name](), RECORDS[name])


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_hold(name):
    with pytest.raises(dc.InputError):
        CASES[name]()
