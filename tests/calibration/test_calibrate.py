import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import FLAT, assert_close, assert_within, bumped, central, names, stand_in_quotes, unit

import diffcdo as dc
from diffcdo.calibration.caveats import on_unquoted

POOL = dc.Pool(names(6))
MARKET = dc.bootstrap(stand_in_quotes(6), FLAT)
# In no particular order, with other strikes at 3Y than at 1Y.
MATURITY = ["3Y", "1Y", "1Y", "3Y", "3Y", "1Y", "3Y"]
ATTACH = [0.12, 0, 0.08, 0, 0.25, 0, 0]
DETACH = [0.25, 0.08, 0.25, 0.12, 1, 1, 1]
EQUITY = np.array([0, 1, 0, 1, 0, 0, 0], bool)
BASIS = dc.IndexBasis(jnp.array([0.9, 1.15]), ("1Y", "3Y"), POOL.names)
SKEW = dc.BaseCorrelation([0.08, 0.12, 0.25], ["1Y", "3Y"], [[0.2, 0.24, 0.37], [0.3, 0.3, 0.55]])


def quotes_from(model, bid_ask=None):
    """Equity is quoted as upfront with 500 bp running, and the rest as running spread."""
    trades = dc.Tranche(POOL, ATTACH, DETACH, MATURITY, coupon=0.05)
    value = dc.price(trades, MARKET.with_basis(BASIS), model)
    terms = {"running": np.where(EQUITY, 0.05, value.par_spread), "upfront": EQUITY * value.upfront}
    return dc.TrancheQuotes(POOL, ATTACH, DETACH, MATURITY, **terms, bid_ask=bid_ask)


@pytest.fixture(scope="module")
def quotes():
    return quotes_from(SKEW)


@pytest.fixture(scope="module")
def fit(quotes):
    return dc.calibrate(dc.BaseCorrelation(), quotes, MARKET)


def test_base_correlation_recovers_the_surface_and_the_basis(fit):
    assert fit.converged is True
    assert (fit.model.strikes, fit.model.maturities) == (SKEW.strikes, SKEW.maturities)
    assert_within(fit.model.correlations, SKEW.correlations, atol=1e-8)
    assert_within(fit.market.basis.factors, BASIS.factors, rtol=1e-10)
    assert_within(fit.residuals, 0, atol=1e-10)


def test_adjusting_twice_is_adjusting_once_and_leaves_other_names_alone(fit, quotes):
    again = dc.adjust_to_index(fit.market, quotes)
    assert_within(again.basis.factors, BASIS.factors, rtol=1e-10)
    partial = MARKET.with_basis(dc.IndexBasis(BASIS.factors, BASIS.maturities, ("N1", "N9")))
    powers = np.log(partial.survival(0.5)) / np.log(MARKET.survival(0.5))
    assert_within(powers, [1, 0.9, 1, 1, 1, 1], rtol=1e-7)


def test_an_index_quote_out_of_reach_is_refused_with_its_range(quotes):
    with pytest.raises(
        dc.InputError, match=r"3Y 0-100%, which is \d{4}\.\d\d bp: .* give \d+.* to"
    ):
        dc.adjust_to_index(MARKET, bumped(quotes, "running", 0.3 * unit(7, 6)))


def test_the_top_tranche_is_reported_and_a_large_error_is_warned_of(quotes):
    def with_top(error, **options):
        moved = bumped(quotes, "running", -error * unit(7, 4))
        return dc.calibrate(dc.BaseCorrelation(), moved, MARKET, **options)

    top = float(quotes.running[4])
    close = with_top(0.05 * top)
    assert close.caveats == ()
    assert f"3Y 25-100% is off by {500 * top:+.2f} bp" in close.message
    with pytest.warns(UserWarning, match=f"2025-11-19, 3Y 25-100% is off by .{5000 * top:.2f} bp"):
        fit = with_top(0.5 * top)
    assert fit.converged
    assert fit.residuals[4] == pytest.approx(0.5 * top)
    assert fit.caveats[0] in fit.message
    assert "3Y 25-100% is off by" in dc.tabulate(fit).title
    assert with_top(0.5 * top, tolerance=top).caveats == ()


@pytest.mark.parametrize(
    ("quoted", "said"),
    [
        ("5Y 0-3 3-7 15-100", "!7-10% and 10-15% at 5Y"),
        ("5Y 0-3 3-7 7-10 15-100", "!10-15% at 5Y"),
        ("5Y 0-3 3-6 6-9", "!9-12%, 12-22% and 22-100% at 5Y"),
        ("5Y 0-15 15-25 35-100 0-100", "!25-35% at 5Y"),
        ("5Y 0-4 4-9 20-100", "!9-20% at 5Y"),
        ("3Y 0-4, 5Y 0-4 4-9, 7Y 0-4", "!4-9% at 3Y and 7Y"),
        ("5Y 0-3 3-7 7-15", "15-100% at 5Y"),
        ("5Y 0-3 3-7 7-15 15-100", None),
        ("5Y 3-7 7-15 15-100", None),
        ("3Y 0-4 4-9, 5Y 0-9", None),
        ("5Y 0-3", None),
    ],
)
def test_the_usual_tranches_that_have_no_quote_are_named(quoted, said):
    """Those marked ! are warned of."""
    strips = [strip.split() for strip in quoted.split(", ")]
    rows = [(*(int(k) / 100 for k in x.split("-")), end) for end, *rest in strips for x in rest]
    found = on_unquoted(dc.TrancheQuotes(POOL, *zip(*rows, strict=True), running=0.01))
    facts = ["!" * serious + text.split(":")[0].split("quote for ")[1] for text, serious in found]
    assert facts == ([said] if said else [])


@pytest.mark.filterwarnings("ignore:in the fit of.*25-100% is off")
def test_a_quote_out_of_reach_is_reported_with_its_true_range(quotes):
    def with_spread(spread):
        moved = bumped(quotes, "running", (spread - quotes.running[0]) * unit(7, 0))
        return dc.calibrate(dc.BaseCorrelation(), moved, MARKET)

    fit = with_spread(0.2)
    assert fit.converged is False
    most = re.search(r"3Y 12-25% is quoted at 2000.00 bp.* to ([\d.]+) bp", fit.message)[1]
    assert with_spread((float(most) - 0.02) / 1e4).converged
    assert not with_spread((float(most) + 0.03) / 1e4).converged


def bespoke_risk_by_refitting(model, quotes, trades, row, **options):
    def value(step):
        moved = bumped(quotes, "upfront" if EQUITY[row] else "running", step * unit(7, row))
        fit = dc.calibrate(model, moved, MARKET, **options)
        return dc.price(trades, fit.market, fit.model).pv

    return 1e-4 * central(value, 1e-6)


@pytest.mark.long
def test_risk_by_strike_and_by_quote_matches_central_differences(fit, quotes):
    trades = dc.Tranche(POOL, 0.05, [0.1, 0.15, 0.2, 0.3, 0.4, 0.9, 1], MATURITY, coupon=0.02)
    risk = dc.greeks(trades, fit.market, fit)
    for row in (0, 1, 2, 3, 5, 6):
        expected = bespoke_risk_by_refitting(dc.BaseCorrelation(), quotes, trades, row)
        assert_close(risk.quote01[:, row], expected)
    assert not risk.quote01[:, 4].any()
    for index in np.ndindex(2, 3):

        def value(step, index=index):
            model = bumped(fit.model, "correlations", step * unit((2, 3), *index))
            return dc.price(trades, fit.market, model).pv

        assert_close(risk.correlation[:, *index], central(value, 1e-5))


@pytest.mark.long
def test_a_fit_is_differentiable_in_its_quotes(quotes):
    def correlation(quotes):
        return dc.calibrate(dc.BaseCorrelation(), quotes, MARKET).model.correlations[1, 2]

    direction = np.random.default_rng(0).normal(size=7)
    expected = central(lambda h: correlation(bumped(quotes, "running", h * direction)), 1e-7)
    assert_close(jax.grad(correlation)(quotes).running @ direction, expected)


WIDTHS = np.array([10, 100, 5, 200, 2, 1, 1]) / 1e4


def test_one_correlation_is_recovered():
    fit = dc.calibrate(dc.GaussianCopula(), quotes_from(dc.GaussianCopula(0.62), WIDTHS), MARKET)
    assert fit.converged
    assert fit.model.correlation == pytest.approx(0.62, abs=1e-8)
    assert fit.history[-1] < 1e-12 < 1 < fit.history[0]


def test_a_skew_is_missed_honestly_at_the_weighted_least_squares_point():
    quotes = quotes_from(SKEW, WIDTHS)
    fit = dc.calibrate(dc.GaussianCopula(0), quotes, MARKET)

    def objective(correlation):
        value = dc.price(quotes.tranches, fit.market, dc.GaussianCopula(correlation))
        errors = np.where(EQUITY, value.upfront - quotes.upfront, value.par_spread - quotes.running)
        return np.mean((errors / WIDTHS)[:5] ** 2)

    best = optimize.minimize_scalar(objective, bounds=(0, 0.95), options={"xatol": 1e-9})
    assert fit.model.correlation == pytest.approx(best.x, abs=1e-6)
    assert fit.history.min() == pytest.approx(best.fun)
    assert fit.converged is False
    assert "outside tolerance" in fit.message
    assert "more steps would not help" in fit.message


@pytest.mark.long
def test_risk_by_quote_through_a_least_squares_fit():
    quotes, trade = quotes_from(SKEW, WIDTHS), dc.Tranche(POOL, 0.05, 0.2, "1Y")
    fit = dc.calibrate(dc.GaussianCopula(), quotes, MARKET, tolerance=0.1)
    risk = dc.greeks(trade, fit.market, fit).quote01
    expected = [bespoke_risk_by_refitting(dc.GaussianCopula(), quotes, trade, r) for r in range(7)]
    assert_close(risk, expected)


def test_a_fit_has_the_jacobian_and_covariance_of_weighted_least_squares():
    quotes = quotes_from(dc.GaussianCopula(0.62), WIDTHS)
    fit = dc.calibrate(dc.GaussianCopula(), quotes, MARKET)
    free, rebuild = dc.unconstrain(fit.model)

    def errors(step):
        value = dc.price(quotes.tranches, fit.market, rebuild(free + step))
        upfronts = value.upfront - quotes.upfront
        return np.stack([upfronts / value.annuity, np.where(EQUITY, upfronts, value.par_spread)])

    running, as_quoted = central(errors, 1e-5)
    assert_close(fit.jacobian[:, 0], running, 1e-6)
    variance = 1 / ((as_quoted / (WIDTHS / 2))[:5] ** 2).sum()
    assert_close(fit.covariance, [[variance]], 1e-6)
    slope = central(lambda step: rebuild(free + step).correlation, 1e-5)
    assert f"0.62000 ± {slope * variance**0.5:.2g}" in dc.tabulate(fit).title


def test_a_surface_has_a_jacobian_too(fit, quotes):
    free, rebuild = dc.unconstrain(fit.model)

    def residuals(step):
        value = dc.price(quotes.tranches, fit.market, rebuild(free + step * direction))
        return (value.upfront - quotes.upfront) / value.annuity

    direction = np.random.default_rng(0).normal(size=len(free))
    assert_close(fit.jacobian @ direction, central(residuals, 1e-5), 1e-6)
    assert fit.covariance is None


def test_the_p_value_is_that_of_peng_and_kou_s_section_4_3(fit):
    """They have six tranches, and a chi-square of 6.7 has a p-value of 0.24."""
    six = dc.TrancheQuotes(POOL, 0, np.linspace(0.1, 0.6, 6), "1Y", running=0.01)
    assert round(float(dataclasses.replace(fit, quotes=six, chi_square=6.7).p_value), 2) == 0.24


class WithSpares(dc.CustomCopula):
    """The Gaussian copula, whose loading is the sum of two parameters."""

    first: float
    second: float
    tilt: float

    def conditional(self, threshold, z):
        a = self.first + self.second + self.tilt * jnp.tanh(z)
        return jax.scipy.stats.norm.cdf((threshold - a * z) / 0.8)


@pytest.mark.long
def test_a_table_names_the_parameters_that_the_quotes_do_not_determine():
    model = WithSpares(0.2, 0.4, 0.05)
    fit = dc.calibrate(model, quotes_from(model, WIDTHS / 100), MARKET)
    assert np.isinf(np.diag(fit.covariance)).tolist() == [True, True, False]
    *_, first, second, tilt = str(dc.tabulate(fit)).strip().splitlines()
    assert first.split()[::2] == ["first", "not"]
    assert second.endswith("not determined")
    assert tilt.split() == ["tilt", "0.05", f"{fit.covariance[2, 2] ** 0.5:.2g}"]


def test_compound_correlation_finds_no_root_one_or_both():
    def spread(correlation, attach=0.12, detach=0.2):
        trades = dc.Tranche(POOL, [attach] * 7, detach, MATURITY)
        return float(dc.price(trades, market, dc.GaussianCopula(correlation)).par_spread[0])

    market = dc.bootstrap(bumped(stand_in_quotes(6), "spreads", 0.01), FLAT)
    peak = optimize.minimize_scalar(lambda c: -spread(c), bounds=(0, 0.99))
    assert 0.05 < peak.x < 0.9
    top, low = -peak.fun, max(spread(0), spread(0.999))

    def roots(running):
        terms = {"running": [spread(0.4, 0, 0.12), running, spread(0.7, 0.3, 1), spread(0, 0, 0.7)]}
        quotes = dc.TrancheQuotes(POOL, [0, 0.12, 0.3, 0], [0.12, 0.2, 1, 0.7], "3Y", **terms)
        found = dc.compound_correlation(quotes, market)
        assert_within(found.first[::2], [0.4, 0.7], atol=1e-8)
        assert np.isnan(found.second[::2]).all()
        return float(found.first[1]), float(found.second[1])

    for running in ((top + low) / 2, top - 1e-8):
        first, second = roots(running)
        assert first < peak.x < second
        assert_within([spread(first), spread(second)], running, atol=1e-10)
    assert np.isnan(roots(top + 1e-6)).all()
