"""Other people's files, as they saved them."""

import math

import equinox as eqx
import pytest
from support.cli import run, run_json

import diffcdo as dc

pytestmark = pytest.mark.filterwarnings("ignore:.*((is|are) not used|left out)")


def checked(path, *steps):
    """Each step is an option that the refusal before it must name."""
    options = []
    for step in steps:
        assert step[0] in run("check", path, *options, status=2).stderr
        options += step[1:] if len(step) > 2 else step
    return run_json("check", path, *options)


@pytest.mark.parametrize(
    ("saved", "plain"),
    [("ig45-constituents", "cdx-ig45-2025-11-19"), ("ig7-spreads", "cdx-ig7-2007")],
)
def test_two_pools_need_no_option_and_are_their_plain_forms(reference_data, saved, plain):
    paths = (reference_data / f"as-saved/{saved}.csv", reference_data / plain / "pool.csv")
    ours, theirs = ((dc.read_pool(p), dc.read_cds_quotes(p, date="2025-11-19")) for p in paths)
    assert eqx.tree_equal(ours, theirs)


def test_a_coupon_is_never_taken_for_a_recovery(reference_data):
    path, day = reference_data / "as-saved/ig45-nine-days.csv", ("--as-of", "2024-12-02")
    for options in ([], ["--unit", "recovery=%"], ["--recovery", "40%"]):
        assert "column 'Recovery' is" in run("check", path, *day, *options, status=2).stderr
    assert "never in bp" in run("check", path, *day, "--unit", "recovery=bp", status=2).stderr
    rows = checked(
        path, day, ("--column recovery=", "--column", "recovery="), ("--recovery", "40%")
    )["rows"]
    assert len(rows) == 100
    assert {row["recovery_pct"] for row in rows} == {40}


def test_markit_s_composites(reference_data):
    rows = checked(reference_data / "as-saved/markit-composites.csv", ("--tier", "SNRFOR"))["rows"]
    assert [row["name"] for row in rows] == ["C10", "C02", "C01", "C11"]
    assert [rows[1][key] for key in ("recovery_pct", "5Y_bp", "7Y_bp")] == [40, 476, None]


def test_bloomberg_s_members(reference_data):
    steps = [("--tenor", "5Y"), ("--skip-unquoted",), ("--recovery", "30%")]
    rows = checked(reference_data / "as-saved/bloomberg-members.csv", *steps)["rows"]
    assert len(rows) == 92
    assert rows[0] == {"name": "CAMR1U5", "notional": 1, "recovery_pct": 30, "5Y_bp": 226.6293}


def test_a_workbook_whose_recoveries_are_percents(reference_data):
    rows = checked(reference_data / "as-saved/ig42-basket.xlsx", ("--unit", "recovery=%"))["rows"]
    assert len(rows) == 125
    assert [rows[0][key] for key in ("name", "recovery_pct", "5Y_bp")] == [
        "Barrick Gold Corp",
        40,
        44.7979,
    ]


def test_tranches_by_column_are_their_plain_form(reference_data):
    steps = [("--quote-coupon", "100bp"), ("--unit", "upfront=%")]
    rows = checked(reference_data / "as-saved/ig45-tranches.csv", *steps)["rows"]
    assert rows[12:] == checked(reference_data / "cdx-ig45-2025-11-19/quotes.csv")["rows"]
    assert rows[1]["upfront_pct"] == -0.482809


def test_par_ois_rates(reference_data):
    steps = [("--date", "2025-11-19"), ("--unit", "rate=%")]
    rows = checked(reference_data / "as-saved/ig45-ois.csv", *steps)["rows"]
    five_years = next(row for row in rows if row["maturity"].startswith("2030"))
    assert five_years["zero_rate_pct"] == pytest.approx(3.335, abs=0.01)  # from 3.3423% ACT/360


def test_itraxx_s_names_and_tranches(reference_data):
    steps = [("--column", "5Y=Ask"), ("--recovery", "40%")]
    rows = checked(reference_data / "as-saved/itraxx-names-2022-09-26.csv", *steps)["rows"]
    assert len(rows) == 124
    assert rows[0] == {"name": "AXA SA", "notional": 1, "recovery_pct": 40, "5Y_bp": 104.4588}
    path = reference_data / "as-saved/itraxx-tranches-2022-09-26.xlsx"
    assert [list(row.values()) for row in checked(path, ("--quote-coupon", "100bp"))["rows"]] == [
        ["5Y", 0, 3, 48.359, 100],
        ["5Y", 3, 6, 16.149, 100],
        ["5Y", 6, 12, 0, 272.53],
        ["5Y", 12, 100, 0, 54.445],
    ]


@pytest.mark.filterwarnings("ignore:.*check its unit")
def test_a_loan_tape(reference_data):
    rows = run_json("check", reference_data / "as-saved/loan-tape.csv", "--unit", "pd=fraction")
    assert len(rows["rows"]) == 3000
    expected = [364942.6056, 100 * (1 - 0.974349474), -100 * math.log(1 - 0.337867086)]
    assert list(rows["rows"][0].values())[1:] == pytest.approx(expected, abs=1e-9)
