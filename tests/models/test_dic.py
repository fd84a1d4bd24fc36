"""The one-factor default indicator copula, and its fit."""

import json

import jax
import numpy as np
import pytest
import reference
from indices_2009 import INDICES, POOLS, YEARS, expected_losses, stack, stand_in_market
from scipy import optimize
from support import (
    DATA,
    DATE,
    FLAT,
    assert_close,
    assert_within,
    bumped,
    central,
    flat_market,
    names,
    stand_in_quotes,
)
from typer.testing import CliRunner

import diffcdo as dc
from diffcdo.cli.app import app

NORMAL = dc.ConditionalNormal()
MARKET, POOL = stand_in_market(), POOLS["IG9"]
TRADES = stack(POOL, INDICES["IG9"].strikes)


@pytest.fixture(scope="module")
def fit():
    return dc.calibrate(dc.DefaultIndicatorCopula(), expected_losses("IG9"), MARKET, engine=NORMAL)


def test_li_s_table_1_is_fitted_on_the_stand_in(fit):
    assert fit.converged
    losses = dc.price(TRADES, MARKET, fit.model, engine=NORMAL).expected_loss
    assert_within(100 * losses, np.ravel(INDICES["IG9"].losses), atol=0.05)


def test_the_fitted_factor_rises_in_time(fit):
    assert (np.diff(fit.model.values, axis=0) > 0).all()


def test_each_name_s_curve_is_met_and_no_conditional_probability_falls(fit):
    years, own = np.arange(0, 8 * 26) / 26, np.isin(MARKET.names, POOL.names)
    p = np.asarray(fit.model.conditional_default_probabilities(MARKET, years))
    assert_within(p @ fit.model.probabilities, 1 - MARKET.survival(years), atol=1e-10)
    assert np.diff(p[own], axis=1).min() > -1e-14
    assert np.diff(p, axis=2).min() > -1e-14


def test_expected_loss_rises_in_time_and_is_concave_in_strike(fit):
    strikes = np.linspace(0, 0.6, 21)
    assert not dc.find_arbitrage(POOL, MARKET, fit.model, "6Y", strikes=strikes, tolerance=1e-12)


def test_single_name_deltas_are_positive(fit):
    ratios = dc.greeks(TRADES, MARKET, fit).hedge_ratio
    assert ratios[:, : len(POOL.names)].min() > 0
    assert not ratios[:, len(POOL.names) :].any()


def test_a_name_behaves_alike_in_two_pools(fit):
    """Two names' joint default, from pools in which the others' losses are too small to matter."""

    def both(others):
        pool = dc.Pool([*POOL.names[60:62], *others], [1, 1] + [1e-13] * 2)
        return dc.price(dc.Tranche(pool, 0.3, 0.6, "4Y"), MARKET, fit.model).expected_loss

    years = (np.datetime64("2014-03-20") - np.datetime64("2009-12-31")).astype(int) / 365
    p = fit.model.conditional_default_probabilities(MARKET, years)
    for others in (POOL.names[:2], POOLS["HY9"].names[-2:]):
        assert float(both(others)) == pytest.approx(float(p[60] * p[61] @ fit.model.probabilities))


@pytest.mark.long
def test_the_quanto_adjustment_is_zero_at_zero_correlation_and_rises_with_it(fit):
    """The foreign index's stand-in is served by the same fitted factor."""
    exposures = {name: label for label in ("IG9", "S9") for name in POOLS[label].names}
    model = dc.MultiFactorDIC({"IG9": fit.model, "S9": fit.model}, exposures, 0.9)
    trades = dc.Tranche(POOL, [0, 0.03, 0.1, 0], [0.03, 0.1, 0.3, 1], "2Y")
    terms = {"home": POOL, "foreign": POOLS["S9"], "volatility": 0.17}
    values = [dc.quanto_price(trades, MARKET, model, correlation=c, **terms) for c in (0, 0.3, 0.8)]
    assert_within(values[0].pv, dc.price(trades, MARKET, model).pv, atol=1e-14)
    assert (np.diff([value.expected_loss for value in values], axis=0) > 0).all()


def assert_losses_agree(defaulted, model):
    """With defaults by path and name, up to a date between the model's two maturities."""
    strikes = np.array(INDICES["IG9"].strikes) / 100
    payoffs = reference.layer(0.6 * defaulted.mean(1), strikes[:-1], strikes[1:])
    value = dc.price(dc.Tranche(POOL, strikes[:-1], strikes[1:], "2013-12-20"), MARKET, model)
    errors = payoffs.std(1) / np.sqrt(len(defaulted))
    assert (np.abs(value.expected_loss - payoffs.mean(1)) < 3.5 * errors).all()


def test_an_independent_simulation_agrees(fit):
    rng, paths, values = np.random.default_rng(0), 100_000, fit.model.values
    own = np.isin(MARKET.names, POOL.names)
    years = (np.datetime64("2013-12-20") - np.datetime64("2009-12-31")).astype(int) / 365
    p = reference.dic_conditional(lambda t: MARKET.survival(t)[own], years, YEARS, values, 0.2)
    nodes = reference.dic_nodes(rng.normal(size=paths), values.shape[1], rng)
    assert_losses_agree(rng.random((paths, len(p))) < p.T[nodes], fit.model)


def test_simulated_default_times_agree(optimised, fit):
    terms = {"key": jax.random.key(0), "paths": 40_000, "step_days": 365}
    times = dc.default_times(POOL, MARKET, fit.model, "2013-12-20", **terms)
    assert_losses_agree(np.isfinite(times), fit.model)


# A few names, under a factor whose shape changes.
CDS, SCORES = stand_in_quotes(5), np.linspace(-3, 4, 15)
SMALL, ALPHAS = dc.bootstrap(CDS, FLAT), np.array([0, 0.2, 1, 3, 0.5])
VALUES = np.exp([SCORES, 1.1 * SCORES])
STACK = dc.Tranche(dc.Pool(names(5)), [0, 0.1, 0.3], [0.1, 0.3, 0.55], "2Y", coupon=0.01)


def small_model(**parts):
    return dc.DefaultIndicatorCopula(["2026-11-19", "2028-11-18"], VALUES, alpha=ALPHAS, **parts)


@pytest.mark.parametrize(("years", "row"), [(0.4, 0), (1, 0), (3, 1), (6, 1)])
def test_equations_2_3_and_5(years, row):
    model = small_model()
    p = model.conditional_default_probabilities(SMALL, years)
    weights = reference.dic_node_probabilities(len(SCORES))
    for name, hazard in enumerate(-np.log(SMALL.survival(years))):
        alpha = ALPHAS[name]
        gamma = -np.expm1(-alpha * hazard) / (alpha * hazard) if alpha else 1

        def equation_3(b, target=gamma * hazard):
            return np.log(np.exp(-b * VALUES[row]) @ weights) + target

        b = optimize.brentq(equation_3, 0, 50, xtol=1e-16)
        expected = 1 - np.exp(-(1 - gamma) * hazard - b * VALUES[row])
        assert_within(p[name], expected, atol=1e-12)


@pytest.mark.long
def test_greeks_between_the_maturities():
    model = small_model(armageddon=0.002)
    risk = dc.greeks(STACK, SMALL, model)

    def value(cds=CDS, model=model):
        return dc.price(STACK, dc.bootstrap(cds, FLAT), model)

    rng = np.random.default_rng(0)
    way = rng.normal(size=(5, 3))
    expected = central(lambda h: value(bumped(CDS, "spreads", h * way)).pv, 1e-7)
    assert_close(1e4 * np.tensordot(risk.cs01, way), expected)
    for field, way in {
        "values": VALUES * rng.normal(size=VALUES.shape),
        "alpha": ALPHAS,
        "armageddon": 0.01,
    }.items():
        expected = central(lambda h, f=field, w=way: value(model=bumped(model, f, h * w)).pv, 1e-5)
        assert_close(np.tensordot(getattr(risk.model, field), way, np.ndim(way)), expected)

    def losses(step):
        market = dc.bootstrap(bumped(CDS, "spreads", step), FLAT)
        pool = dc.price(dc.CdsIndex(STACK.pool, "2Y"), market).expected_loss
        return np.append(dc.price(STACK, market, model).expected_loss, pool)

    for ratios, way in (
        (risk.expected_loss_delta, 1),
        (risk.hedge_ratio[:, 3], np.eye(5)[3][:, None]),
    ):
        slopes = central(lambda h, way=way: losses(h * way), 1e-7)
        assert_close(ratios, slopes[:3] / slopes[3])
    # Section 4.2: putting part of a move down to the armageddon shifts delta to senior tranches.
    np.testing.assert_array_equal(np.sign(risk.model.armageddon)[::2], [-1, 1])


def test_a_name_with_no_risk_for_a_while_has_finite_greeks():
    hazards = np.array(SMALL.hazards) * [
        [0, 0, 0],
        [1, 0, 0],
        [0, 0, 1],
        [1, 1, 1],
        [900, 900, 900],
    ]
    market = dc.Market.from_hazards(names(5), hazards, 0.4, FLAT, date=DATE, tenors=CDS.tenors)
    risk = dc.greeks(STACK, market, small_model(armageddon=0.0))
    assert np.isfinite(risk.cs01).all()


@pytest.mark.long
def test_an_armageddon_and_a_stochastic_recovery_agree_with_simulation():
    model = small_model(armageddon=0.002, recovery=dc.MarkdownRecovery())
    whole = dc.loss_distribution(STACK.pool, SMALL, model, "2Y").mean
    assert float(whole) == pytest.approx(
        float(dc.price(dc.CdsIndex(STACK.pool, "2Y"), SMALL).expected_loss), abs=1e-9
    )
    simulated = dc.price(
        STACK, SMALL, model, engine=dc.MonteCarlo(jax.random.key(1), paths=100_000)
    )
    gaps = np.abs(dc.price(STACK, SMALL, model).par_spread - simulated.par_spread)
    assert (gaps < 3.5 * simulated.standard_error.par_spread).all()


def run(*arguments):
    day = ["--date", DATE, "--rate", "3.35%", "--json"]
    result = CliRunner().invoke(app, [*map(str, arguments), *day], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def repriced(model):
    trades = ["--maturity", "3Y", "--tranches", "0-10,10-25", "--coupon-bp", 500, "--model", model]
    rows = run("price", DATA / "stand-in-pool.csv", *trades)["results"]
    return [rows[0]["upfront_pct"], rows[1]["par_spread_bp"]]


@pytest.mark.long
def test_the_command_line_fits_quotes_and_saves(tmp_path):
    quotes = tmp_path / "quotes.csv"
    quotes.write_text((DATA / "stand-in-quotes.csv").read_text().replace("3Y,25,100,0,44\n", ""))
    options = ["--kind", "dic", "--alpha", 0.5, "--out", tmp_path / "dic.json"]
    fit = run("calibrate", DATA / "stand-in-pool.csv", quotes, *options)
    assert max(abs(quote["error_bp"]) for quote in fit["quotes"]) < 1
    assert dc.load_model(tmp_path / "dic.json").model.alpha == 0.5
    assert repriced(tmp_path / "dic.json") == pytest.approx([9, 260], rel=0.005)


def test_a_file_of_format_1_reprices_its_quotes():
    assert repriced(DATA / "dic-v1.json") == pytest.approx([9, 260], rel=0.005)


def test_a_file_of_expected_losses(tmp_path):
    path = tmp_path / "losses.csv"
    path.write_text("maturity,attach_pct,detach_pct,expected_loss_pct\n5Y,0,3,35.59\n5Y,3,6,7\n")
    losses = dc.read_expected_losses(path, POOL)
    assert (losses.losses.tolist(), losses.detach) == ([0.3559, 0.07], (0.03, 0.06))


def fit_to(attach, detach, maturity, losses):
    quotes = dc.ExpectedLosses(STACK.pool, attach, detach, maturity, losses)
    return dc.calibrate(dc.DefaultIndicatorCopula(), quotes, flat_market([0.02] * 5))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: fit_to([0, 0.1], [0.1, 0.2], "3Y", [0.05, 0.06]),
            "across strikes: 3Y 10-20% loses 6",
        ),
        (lambda: fit_to(0, 0.1, ["3Y", "5Y"], [0.2, 0.1]), "across time: 3Y 0-10% loses 20"),
        (lambda: fit_to([0, 0.1], [0.1, 0.2], "3Y", [0.3, 0.2]), "names' curves: at 3Y .* 5.0000%"),
        (lambda: fit_to(0, 0.1, "3Y", 0.01), "loss of 0.1000% to 1.0000%, but its own is 3.59"),
        (lambda: fit_to(0, 0.1, "3Y", 35), "losses is 35"),
        (lambda: dc.DefaultIndicatorCopula("1Y", VALUES[0, ::-1]), r"fall at \[0, 1\]"),
        (lambda: dc.DefaultIndicatorCopula("1Y", VALUES), "a row for each of the 1 maturities"),
        (lambda: dc.DefaultIndicatorCopula(alpha=-1), "alpha is -1"),
        (lambda: dc.price(STACK, SMALL, dc.DefaultIndicatorCopula()), "has no values"),
        (lambda: dc.price(TRADES, MARKET, small_model()), "each of the market's 329 names"),
        (
            lambda: dc.price(STACK, SMALL, small_model(armageddon=0.006)),
            "hazard of 'N0': it can be at most 0.004",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(dc.InputError, match=message):
        call()
