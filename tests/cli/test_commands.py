"""The commands, and the files that they save."""

import json
import os
import re

import numpy as np
import pytest
from support import DATA, assert_within
from support.cli import (
    CALIBRATE,
    DAY,
    POOL,
    PRICE,
    QUOTES,
    TRADES,
    column,
    in_python,
    run,
    run_json,
)

import diffcdo as dc


def test_price_gives_python_s_numbers_in_market_units():
    rows = run_json(*PRICE, "--correlation", "30%")["results"]
    value = dc.price(*in_python(), dc.GaussianCopula(0.3))
    for key, expected in {
        "par_spread_bp": 1e4 * value.par_spread,
        "upfront_pct": 100 * value.upfront,
        "pv": value.pv,
        "annuity": value.annuity,
        "expected_loss_pct": 100 * value.expected_loss,
    }.items():
        assert_within(column(rows, key), expected, rtol=1e-13)
    assert f"{rows[0]['par_spread_bp']:,.3f}" in run(*PRICE, "--correlation", "0.3").stdout


def test_a_saved_fit_reprices_its_quotes(tmp_path):
    fit = run_json(*CALIBRATE, "--out", tmp_path / "model.json")
    assert fit["converged"] is True
    assert ["base_correlation" in quote for quote in fit["quotes"]] == [True, True, False, False]
    rows = run_json(*PRICE, "--model", tmp_path / "model.json")["results"]
    assert rows[0]["upfront_pct"] == pytest.approx(fit["quotes"][0]["upfront_pct"], abs=1e-8)
    errors = column(rows, "par_spread_bp") - column(fit["quotes"], "running_bp")
    assert_within(errors[1:], column(fit["quotes"], "error_bp")[1:], atol=1e-8)
    assert_within(errors[[1, 3]], 0, atol=1e-6)
    assert os.listdir(tmp_path) == ["model.json"]


def test_a_saved_fit_keeps_its_extrapolation_and_its_caveats(tmp_path):
    (tmp_path / "quotes.csv").write_text(QUOTES.read_text().replace(",44", ",20"))
    options = [*DAY, "--extrapolation", "linear", "--out", path := tmp_path / "model.json"]
    with pytest.warns(UserWarning, match=(said := "3Y 25-100% is off by .24.99 bp on 20.00 bp")):
        fit = run_json("calibrate", POOL, tmp_path / "quotes.csv", *options)
    saved = dc.load_model(path)
    assert (saved.model.extrapolation, [*saved.caveats]) == ("linear", fit["caveats"])
    assert json.loads(path.read_text())["version"] == 4
    thin = ["price", POOL, *DAY, "--maturity", "3Y", "--tranches", "0-5", "--model", path]
    assert re.search(f"holds a fit in which {said}", run(*thin).stderr)
    low, high = saved.model.correlations[0].tolist()
    for options, correlation in (([], low - (high - low) / 3), (["--extrapolation", "flat"], low)):
        surface = dc.BaseCorrelation([0.1, 0.25], "3Y", [correlation] * 2)
        trade, market = dc.Tranche(dc.read_pool(POOL), 0, 0.05, "3Y"), in_python()[1]
        expected = 1e4 * dc.price(trade, market.with_basis(saved.basis), surface).par_spread
        assert_within(run_json(*thin, *options)["results"][0]["par_spread_bp"], expected, rtol=1e-9)


@pytest.mark.parametrize("kind", ["base-correlation", "gaussian"])
def test_files_of_format_1_give_the_prices_that_they_were_fitted_to(kind):
    rows = run_json(*PRICE, "--model", DATA / f"{kind}-v1.json")["results"]
    assert rows[3]["par_spread_bp"] == pytest.approx(150, abs=1e-6)
    if kind == "base-correlation":
        assert rows[0]["upfront_pct"] == pytest.approx(9, abs=1e-6)
        assert rows[1]["par_spread_bp"] == pytest.approx(260, abs=1e-4)


def test_a_model_used_elsewhere_says_what_differs(tmp_path):
    (tmp_path / "pool.csv").write_text(POOL.read_text().replace("Stand-in 1", "Other"))
    options = [
        "--date",
        "2025-11-20",
        "--rate",
        "3%",
        *TRADES,
        "--model",
        DATA / "gaussian-v1.json",
    ]
    notes = run("price", tmp_path / "pool.csv", *options).stderr
    assert "was fitted on 2025-11-19" in notes
    assert "no index basis for 'Other'" in notes


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 5}, "needs a later diffcdo"),
        ({"format": "other"}, "not a diffcdo model"),
        ({"model": {"kind": "gaussian", "correlation": 7}}, "correlation is 7"),
        ({"model": {"kind": "unheard-of"}}, "'unheard-of' is missing or unknown"),
        ({"model": []}, "is damaged"),
        ({"basis": {"maturities": ["5Y"], "factors": [-1], "names": ["A"]}}, "factors"),
    ],
)
def test_damaged_and_later_models_are_refused(tmp_path, change, message):
    content = json.loads((DATA / "gaussian-v1.json").read_text())
    (tmp_path / "model.json").write_text(json.dumps(content | change))
    assert message in run(*PRICE, "--model", tmp_path / "model.json", status=2).stderr


def test_a_quote_out_of_reach_exits_3_and_leaves_the_old_model(tmp_path):
    (tmp_path / "quotes.csv").write_text(QUOTES.read_text().replace(",260", ",2600"))
    (tmp_path / "model.json").write_text("old")
    options = [*DAY, "--out", tmp_path / "model.json", "--json"]
    result = run("calibrate", POOL, tmp_path / "quotes.csv", *options, status=3)
    assert "3Y 10-25% is quoted at 2600.00 bp, but base correlations from 0" in result.stderr
    fit = json.loads(result.stdout)
    assert fit["converged"] is False
    assert "base_correlation" not in fit["quotes"][1]
    assert (tmp_path / "model.json").read_text() == "old"
    assert f"saved to {tmp_path / 'model.missed.json'}" in result.stderr
    assert dc.load_model(tmp_path / "model.missed.json").converged is False


def test_one_correlation_is_accepted_only_within_the_tolerance():
    missed = run_json(*CALIBRATE, "--kind", "gaussian", status=3)
    worst = np.abs(column(missed["quotes"], "error_bp")).max()
    accepted = run_json(*CALIBRATE, "--kind", "gaussian", "--tolerance-bp", 1.01 * worst)
    assert accepted["correlation"] == missed["correlation"]


def test_compound_correlation_of_equity_is_its_base_correlation():
    quotes = run_json(*CALIBRATE, "--kind", "compound-correlation")["quotes"]
    base = run_json(*CALIBRATE)["quotes"][0]["base_correlation"]
    assert quotes[0]["compound_correlations"] == [pytest.approx(base, abs=1e-8)]
    assert quotes[3]["compound_correlations"] == []
    assert_within(column(quotes, "error_bp"), 0, atol=1e-5)


def test_risk_gives_python_s_numbers_and_shows_names_as_text():
    arguments = ["risk", POOL, *DAY, *TRADES, "--correlation", "0.3", "--measures", "theta"]
    rows = run_json(*arguments)["results"]
    risk = dc.greeks(*in_python(), dc.GaussianCopula(0.3))
    assert_within(column(rows, "correlation_point"), risk.correlation / 100, rtol=1e-7)
    assert_within(column(rows, "theta"), risk.theta, rtol=1e-7)
    assert_within(column(rows[1]["names"], "cs01"), risk.cs01[1].sum(1), rtol=1e-7)
    assert rows[0]["names"][2]["cs01_by_tenor"]["3Y"] == pytest.approx(float(risk.cs01[0, 2, 1]))
    assert "Stand-in [red]" in run(*arguments, "--top", 6).stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "exactly one of --correlation and --model"),
        ("--correlation 30", "--correlation is 30"),
        ("--correlation nan", "--correlation has 'nan'"),
        ("--correlation 0.3 --rate 3.35", "--rate is 3.35"),
        ("--correlation 0.3 --curve curve.csv", "exactly one of --rate and --curve"),
        ("--correlation 0.3 --date 11/12/2025", "2025-12-11 or 2025-11-12: write one of those"),
        ("--correlation 0.3 --maturity 2020-12-20", "2020-12-20 is not after"),
        ("--correlation 0.3 --tranches 7-3", "--tranches has 7-3"),
        ("--correlation 0.3 --tranches 0:3", "--tranches has '0:3'"),
        ("--correlation 0.3 --tranches 0-0.03", "is in percent"),
        ("--correlation 0.3 --coupon-bp 100,500", "2 values, for 4 tranches"),
        ("--correlation 0.3 --notional 1,000,000,000", "thousands separators"),
        ("--model none.json", "none.json: cannot be read"),
    ],
)
def test_bad_options_exit_2_with_one_message(options, message):
    result = run(*PRICE, *options.split(), "--json", status=2)
    assert message in result.stderr
    assert not result.stdout


def test_out_may_not_be_an_input_file():
    assert "one of the input files" in run(*CALIBRATE, "--out", QUOTES, status=2).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*PRICE, "--correlation", "0.3", "--mapping", "probability"], "only with --index-pool"),
        (
            [*PRICE, "--correlation", "0.3", "--stochastic-recovery", "beta"],
            "must be like markdown",
        ),
        ([*PRICE, "--correlation", "0.3", "--fixed-recovery", "40"], "--fixed-recovery is 40"),
        (
            [*PRICE, "--model", DATA / "dic-v1.json", "--factor-correlation", "0.9"],
            "several --model",
        ),
        ([*PRICE, "--model", DATA / "dic-v1.json", "--index-pool", POOL], "no base correlations"),
        (
            [*PRICE, "--model", DATA / "dic-v1.json", "--stochastic-recovery", "discrete"],
            "keeps the",
        ),
        ([*PRICE, "--correlation", "0.3", "--extrapolation", "flat"], "only with a base corr"),
        ([*CALIBRATE, "--alpha", "1"], "only with --kind dic"),
        ([*CALIBRATE, "--kind", "dic", "--interpolation", "correlation"], "only with --kind base"),
        (["cds", *DAY, "--maturity", "5Y", "--coupon-bp", "0.01", "--spread-bp", "80"], "is in bp"),
    ],
)
def test_an_option_that_cannot_apply_is_refused(arguments, message):
    assert message in run(*arguments, status=2).stderr
