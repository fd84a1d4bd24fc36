"""Several default indicator copulas joined, on stand-in factors."""

import json
import shutil

import jax
import numpy as np
import pytest
import reference
from scipy.stats import norm
from support import DATA, DATE, assert_close, assert_within, bumped, central, flat_market, names
from typer.testing import CliRunner

import diffcdo as dc
from diffcdo.cli.app import app
from diffcdo.pricing.preparation import prepare

COUNT, KEY, END, YEARS = 60, jax.random.key(0), "2026-06-20", 213 / 365
SCORES, STRIKES = np.linspace(-3, 4, 24), np.array([0, 0.05, 0.1, 0.2, 0.5])
MARKET, POOL = flat_market(np.geomspace(0.03, 0.3, COUNT)), dc.Pool(names(COUNT))
TRADES = dc.Tranche(POOL, STRIKES[:-1], STRIKES[1:], END, coupon=0.01)
FACTORS = {
    "a": dc.DefaultIndicatorCopula("1Y", np.exp(SCORES)),
    "b": dc.DefaultIndicatorCopula(["3M", "2Y"], np.exp([0.6 * SCORES, 0.7 * SCORES]), alpha=1),
    "c": dc.DefaultIndicatorCopula("1Y", np.exp(SCORES + 0.1 * SCORES**2)),
}
MATRIX = np.array([[1, 0.9, 0.3], [0.9, 1, 0.5], [0.3, 0.5, 1]])


def joined(correlation, labels="abc"):
    exposures = {name: labels[k % len(labels)] for k, name in enumerate(POOL.names)}
    return dc.MultiFactorDIC({k: FACTORS[k] for k in labels}, exposures, correlation)


def conditional_probabilities(label):
    """By name and node at END, with none of the library's DIC."""
    years = np.array({"a": [396], "b": [121, 761], "c": [396]}[label]) / 365  # to its maturities
    factor = FACTORS[label]
    return reference.dic_conditional(
        MARKET.survival, YEARS, years, factor.values, float(factor.alpha)
    )


def simulated_losses(matrix, labels="abc", paths=400_000):
    """Section 3.2 in NumPy: means and standard errors."""
    rng = np.random.default_rng(0)
    z = rng.multivariate_normal(np.zeros(len(labels)), matrix, paths)
    nodes = reference.dic_nodes(z, len(SCORES), rng)
    mean = variance = 0
    for k, label in enumerate(labels):
        p = conditional_probabilities(label)[k :: len(labels)]
        mean, variance = (
            mean + 0.01 * p.sum(0)[nodes[:, k]],
            variance + 1e-4 * (p - p * p).sum(0)[nodes[:, k]],
        )
    x = (mean - STRIKES[1:, None]) / np.sqrt(variance)
    excess = np.vstack([mean, np.sqrt(variance) * (x * norm.cdf(x) + norm.pdf(x))])
    payoffs = -np.diff(excess, axis=0) / np.diff(STRIKES)[:, None]
    return payoffs.mean(1), payoffs.std(1) / np.sqrt(paths)


@pytest.mark.long
@pytest.mark.parametrize(
    ("correlation", "labels"), [(0.7, "abc"), (1, "abc"), (MATRIX, "abc"), (-0.4, "ab")]
)
def test_each_method_agrees_with_an_independent_simulation(correlation, labels):
    matrix = np.where(np.eye(len(labels)), 1, correlation)
    expected, errors = simulated_losses(matrix, labels)
    value = dc.price(TRADES, MARKET, joined(correlation, labels))
    assert (value.standard_error is None) == (np.ndim(correlation) == 0)
    assert (np.abs(value.expected_loss - expected) < 3.5 * errors).all()


def test_equity_loss_falls_and_senior_loss_rises_in_the_correlation():
    losses = [dc.price(TRADES, MARKET, joined(c)).expected_loss for c in (0, 0.4, 0.8, 1)]
    assert (np.diff(losses, axis=0)[:, 0] < 0).all()
    assert (np.diff(losses, axis=0)[:, -1] > 0).all()


@pytest.mark.parametrize("labels", ["ab", "abc"])
def test_an_index_is_priced_as_by_its_own_factor(labels):
    own = np.arange(COUNT) % len(labels) == 1
    trades = dc.Tranche(dc.Pool(POOL.names, own), STRIKES[:-1], STRIKES[1:], END, coupon=0.01)
    alone = dc.price(trades, MARKET, FACTORS["b"], engine=dc.ConditionalNormal())
    assert_within(dc.price(trades, MARKET, joined(0.8, labels)).pv, alone.pv, atol=2e-6)


@pytest.mark.long
def test_standard_errors_are_honest_and_each_device_cuts_them():
    def spread_and_error(**settings):
        engines = (dc.SemiAnalytic(jax.random.key(k), paths=1024, **settings) for k in range(40))
        values = [dc.price(TRADES, MARKET, joined(0.9), engine=engine) for engine in engines]
        errors = np.sqrt(np.mean([v.standard_error.pv**2 for v in values], axis=0))
        assert_within(np.std([v.pv for v in values], axis=0), errors, rtol=0.4)
        return np.mean([v.pv for v in values], axis=0), errors

    mean, plain = spread_and_error(sobol=False, control_variate=False)
    for settings in ({"sobol": False}, {}):
        other, errors = spread_and_error(**settings)
        assert (errors < plain).all()
        assert errors.sum() < plain.sum() / 3
        assert (np.abs(other - mean) < 4 * plain / np.sqrt(40)).all()


@pytest.mark.parametrize("correlation", [0.7, MATRIX], ids=["quadrature", "sobol"])
@pytest.mark.long
def test_greeks(correlation):
    model = joined(correlation)
    risk, way = dc.greeks(TRADES, MARKET, model), 1 - np.eye(3) if np.ndim(correlation) else 1.0

    def pv(model=model, step=0.0):
        return dc.price(TRADES, bumped(MARKET, "hazards", step), model).pv

    expected = central(lambda h: pv(bumped(model, "correlation", h * way)), 1e-8)
    assert_close(np.tensordot(risk.correlation, way, np.ndim(way)), expected, 1e-4)
    assert risk.cs01.min() > 0
    one = np.eye(COUNT)[7][:, None]
    spread = central(
        lambda h: dc.price(dc.Cds("N7", "5Y"), bumped(MARKET, "hazards", h * one)).par_spread, 1e-6
    )
    assert_close(1e4 * spread * risk.cs01[:, 7, 0], central(lambda h: pv(step=h * one), 1e-6))


FEW = dc.Pool(names(COUNT)[-4:])
BETAS = dict(zip(FEW.names, ["a", {"a": 1, "c": 3}, {"a": 0.5, "c": 0.5}, "c"], strict=True))
TWO = {k: FACTORS[k] for k in "ac"}


def test_names_on_several_factors_keep_their_curves_and_agree_with_default_times():
    model, strikes = dc.MultiFactorDIC(TWO, BETAS, 0.5), np.array([0, 0.15, 0.3, 0.6])
    for name in range(4):
        alone = dc.Tranche(dc.Pool(FEW.names, np.eye(4)[name]), 0, [0.1] * 3, END)
        loss = dc.price(alone, MARKET, model, engine=dc.Exact()).expected_loss
        assert_within(loss, 1 - MARKET.survival(YEARS)[name - 4], atol=1e-10)
    times = dc.default_times(FEW, MARKET, model, END, key=KEY, paths=160_000, step_days=110)
    payoffs = reference.layer(0.6 * np.isfinite(times).mean(1), strikes[:-1], strikes[1:])
    value = dc.price(
        dc.Tranche(FEW, strikes[:-1], strikes[1:], END), MARKET, model, engine=dc.Exact()
    )
    assert (np.abs(value.expected_loss - payoffs.mean(1)) < 3.5 * payoffs.std(1) / 400).all()


def test_a_small_pool_is_warned_of_the_normal_approximation():
    with pytest.warns(UserWarning, match="poor for a pool of 4 names"):
        prepare(dc.Tranche(FEW, 0, 0.1, END), MARKET, joined(0.5), None)


@pytest.mark.long
def test_exposures_given_as_numbers_price_as_labels_do():
    labels = {name: "ac"[k % 2] for k, name in enumerate(POOL.names)}
    numbers = dc.MultiFactorDIC(TWO, {name: {k: 2.0} for name, k in labels.items()}, 0.5)
    expected = dc.price(TRADES, MARKET, dc.MultiFactorDIC(TWO, labels, 0.5)).pv
    assert_within(dc.price(TRADES, MARKET, numbers).pv, expected, atol=1e-9)
    sampled = dc.price(TRADES, MARKET, numbers, engine=dc.SemiAnalytic(KEY, paths=4096))
    assert_within(sampled.pv, expected, atol=2e-3)


def test_an_armageddon_and_a_stochastic_recovery_are_shared():
    parts = {"armageddon": 0.02, "recovery": dc.MarkdownRecovery()}
    factor = dc.DefaultIndicatorCopula("1Y", np.exp(SCORES), **parts)
    model = dc.MultiFactorDIC(dict.fromkeys("abc", factor), dict.fromkeys(POOL.names, "b"), 0.5)
    alone = dc.price(TRADES, MARKET, factor, engine=dc.ConditionalNormal())
    assert_within(dc.price(TRADES, MARKET, model).pv, alone.pv, atol=2e-6)


def test_the_quanto_adjustment_agrees_with_the_paper_s_two_steps():
    model, (home, foreign) = joined(0.6, "ab"), (dc.Pool(POOL.names[k::2]) for k in (0, 1))
    index, terms = (
        dc.Tranche(home, 0, 1, END),
        {"home": home, "foreign": foreign, "volatility": 0.4},
    )
    plain, quanto = (
        dc.quanto_price(index, MARKET, model, correlation=c, **terms) for c in (0, 0.8)
    )

    rng, paths = np.random.default_rng(0), 1_000_000
    z = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], paths)
    nodes = reference.dic_nodes(z, len(SCORES), rng)
    first, second = (
        0.6 * conditional_probabilities(label)[k::2].mean(0)[nodes[:, k]]
        for k, label in enumerate("ab")
    )
    scores = norm.ppf((np.argsort(np.argsort(first - second)) + 0.5) / paths)
    drift = 0.8 * 0.4 * np.sqrt(YEARS)
    adjustment = first @ np.expm1(drift * scores - drift**2 / 2) / paths
    assert float(quanto.expected_loss - plain.expected_loss) == pytest.approx(adjustment, rel=0.02)


@pytest.mark.long
def test_the_command_line_joins_saved_fits_by_the_factor_column(tmp_path):
    rows = [
        f"{name},0.4,{MARKET.hazards[k, 0]},{'abc'[k % 3]}" for k, name in enumerate(POOL.names)
    ]
    options = [
        "price",
        str(tmp_path / "pool.csv"),
        "--date",
        DATE,
        "--rate",
        "3%",
        "--maturity",
        END,
    ]
    options += ["--tranches", "0-5,5-10,10-20,20-50", "--json", "--factor-correlation"]
    saved = DATA / "dic-v1.json"
    files = [x for k in "abc" for x in ("--model", str(shutil.copy(saved, tmp_path / f"{k}.json")))]

    def run(correlation):
        (tmp_path / "pool.csv").write_text("\n".join(["name,recovery,hazard,factor", *rows]))
        return CliRunner().invoke(app, [*options, correlation, *files])

    factors = dict.fromkeys("abc", dc.load_model(saved).model)
    model = dc.MultiFactorDIC(factors, {n: "abc"[k % 3] for k, n in enumerate(POOL.names)}, MATRIX)
    value, results = (
        dc.price(TRADES, MARKET, model),
        json.loads(run("0.9,0.3,0.5").stdout)["results"],
    )
    assert_close([row["par_spread_bp"] for row in results], 1e4 * value.par_spread)
    assert_close(
        [row["standard_error_bp"] for row in results], 1e4 * value.standard_error.par_spread
    )
    assert "not positive semi-definite" in run("0.9,0.9,-0.9").stderr
    rows[4] = rows[4][:-1]
    assert "'N4' has no factor" in run("0.9").stderr


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: dc.price(TRADES, MARKET, dc.MultiFactorDIC(TWO, BETAS, 0.5)),
            "no factor for 'N0'",
        ),
        (lambda: dc.MultiFactorDIC(TWO, {"A": "b"}, 0.5), "'A' has the factor 'b'"),
        (lambda: dc.MultiFactorDIC(TWO, {"A": {}}, 0.5), "no factor for 'A'"),
        (lambda: joined(-0.9), "not positive semi-definite: it has an eigenvalue of -0.8"),
        (lambda: joined(np.triu(MATRIX)), r"correlation\[a, b\] is 0.9, but must be 0"),
        (lambda: joined(0.5 * MATRIX), r"correlation\[a, a\] is 0.5, but must be 1"),
        (lambda: joined(np.eye(2)), "a row and a column for each of 'a', 'b', 'c'"),
        (
            lambda: dc.price(TRADES, MARKET, joined(0.5), engine=dc.Exact()),
            "cannot sum over these 3",
        ),
        (
            lambda: dc.price(TRADES, MARKET, FACTORS["a"], engine=dc.SemiAnalytic(KEY)),
            "of a MultiFactorDIC",
        ),
        (
            lambda: dc.price(
                dc.Tranche(FEW, 0, 0.1, END),
                MARKET,
                dc.MultiFactorDIC(FACTORS, BETAS, 0.5),
                engine=dc.MonteCarlo(jax.random.key(0)),
            ),
            "share their maturities",
        ),
        (
            lambda: dc.MultiFactorDIC(
                TWO | {"d": dc.DefaultIndicatorCopula("1Y", np.exp(SCORES), armageddon=0)}, BETAS, 0
            ),
            "share their armageddon",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(dc.InputError, match=message):
        call()
