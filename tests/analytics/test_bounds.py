"""Prices that quotes allow under any model, the reasons for a miss, and arbitrage in a skew."""

import warnings

import numpy as np
import pytest
from support import assert_within, bumped, chosen, flat_market, names, unit
from support.cli import DAY, run_json
from support.cli import POOL as POOL_FILE
from support.cli import QUOTES as QUOTES_FILE
from support.models import MODELS

import diffcdo as dc

MARKET, POOL = flat_market(np.linspace(0.02, 0.12, 5), 0.4), dc.Pool(names(5))
STRIKES = ([0, 0.1, 0.25], [0.1, 0.25, 1])
BESPOKE = dc.Tranche(POOL, [0.05, 0.2, 0.7], [0.15, 0.4, 1], ["1Y", "6M", "1Y"], coupon=0.01)


def quotes_from(model, market=MARKET, **more):
    spreads = dc.price(dc.Tranche(POOL, *STRIKES, "1Y"), market, model).par_spread
    return dc.TrancheQuotes(POOL, *STRIKES, "1Y", running=spreads, **more)


QUOTES = quotes_from(MODELS["gaussian"])
MARKED_DOWN = dc.GaussianCopula(0.9, recovery=dc.MarkdownRecovery())
JOINT = {k: MODELS[k] for k in ("gaussian", "clayton", "cs", "dic")} | {"markdown": MARKED_DOWN}


# The bounds know no model. Any one supplies prices: these have a copula's, jumps, and a markdown.
@pytest.mark.parametrize("kind", chosen(JOINT, quick=["gaussian"], long=["cs", "markdown"]))
@pytest.mark.parametrize("defaults", [{}, {"N0": 0.7}], ids=["new", "seasoned"])
def test_a_model_that_fits_the_quotes_prices_inside_the_bounds(kind, defaults):
    market = MARKET.with_defaults(defaults)
    quotes, values = quotes_from(JOINT[kind], market), dc.price(BESPOKE, market, JOINT[kind])
    for recoveries in ("any", "fixed")[: 1 if kind == "markdown" else 2]:
        found = dc.price_bounds(BESPOKE, quotes, market, recoveries=recoveries, tolerance=1e-7)
        for value, least, most in (
            (values.upfront, found.lower, found.upper),
            (values.par_spread, found.lower_spread, found.upper_spread),
        ):
            assert ((least - 1e-8 <= value) & (value <= most + 1e-8)).all()
        assert (found.upper[:2] > found.lower[:2] + 1e-4).all()


def test_a_quoted_tranche_s_bounds_are_its_quote_or_its_bid_and_ask():
    found = dc.price_bounds(QUOTES.tranches, QUOTES, MARKET)
    assert_within([found.lower, found.upper], 0, atol=1e-8)
    assert_within([found.lower_spread, found.upper_spread], [QUOTES.running] * 2, atol=1e-8)
    wide = quotes_from(MODELS["gaussian"], bid_ask=[2e-4, 2e-4, 2e-4])
    found = dc.price_bounds(wide.tranches, wide, MARKET)
    assert_within(found.lower_spread[:2], wide.running[:2] - 1e-4, atol=1e-8)
    assert_within(found.upper_spread[:2], wide.running[:2] + 1e-4, atol=1e-8)


def test_the_bounds_of_one_period_are_those_of_a_concave_base_loss():
    """With no interest, an upfront is an expected loss. One quote fixes E[min(L, 10%)]."""
    market = flat_market(np.full(5, 0.2), 0.4, rate=0, conventions="period-end")
    pool, equity = 0.6 * -np.expm1(-0.05), 0.2
    quotes = dc.TrancheQuotes(POOL, 0, 0.1, "3M", running=0, upfront=equity)
    trades, rest = dc.Tranche(POOL, [0, 0.1], [0.05, 0.3], "3M"), pool - 0.1 * equity
    for recoveries, top in (("fixed", 0.6), ("any", 1)):
        found = dc.price_bounds(trades, quotes, market, recoveries=recoveries)
        flat = rest / (top - 0.1)
        assert_within(found.lower, [equity, flat], atol=1e-8)
        assert_within(found.upper, [2 * equity - flat, rest / 0.2], atol=1e-8)


@pytest.mark.long
def test_quotes_that_are_made_to_conflict_are_named():
    terms = (POOL, [0, 0.1, 0.15], [0.1, 0.15, 0.2], "1Y")
    quotes = dc.TrancheQuotes(*terms, running=[0.2, 0.05, 0.08])
    with pytest.raises(dc.InputError, match=r"fits these quotes: 1Y 10-15% and 1Y 15-20% conflict"):
        dc.price_bounds(BESPOKE, quotes, MARKET)
    fit = dc.calibrate(dc.GaussianCopula(), quotes, MARKET)
    assert "no model could fit these quotes: 1Y 10-15% and 1Y 15-20% conflict" in fit.message
    assert dc.price_bounds(BESPOKE, quotes, MARKET, tolerance=0.02).lower.shape == (3,)


@pytest.mark.long
def test_ig45_s_mid_quotes_are_met_to_their_rounding(reference_data):
    folder = reference_data / "cdx-ig45-2025-11-19"
    market = dc.read_market(folder / "pool.csv", dc.DiscountCurve.flat(0.0335), date="2025-11-19")
    quotes = dc.read_tranche_quotes(folder / "quotes.csv", dc.Pool(market.names))
    quoted = dc.Tranche(quotes.pool, 0.07, 0.1, "5Y")
    with pytest.warns(UserWarning, match=r"each may be missed by 0\.03 bp"):
        found = dc.price_bounds(quoted, quotes, market)
    assert_within([found.lower_spread, found.upper_spread], 0.012182, atol=3.01e-6)
    with pytest.raises(dc.InputError, match="conflict"):
        dc.price_bounds(quoted, quotes, market, tolerance=0)


@pytest.mark.long
def test_a_miss_says_if_fixed_recovery_is_to_blame_or_only_the_model():
    senior = dc.TrancheQuotes(POOL, [0, 0.1, 0.6], [0.1, 0.25, 1], "1Y", running=[0.2, 0.08, 0.002])
    message = dc.calibrate(dc.GaussianCopula(), senior, MARKET).message
    assert "at fixed recovery: 1Y 60-100% conflicts" in message
    assert "give recovery=MarkdownRecovery()" in message
    skewed = quotes_from(dc.BaseCorrelation([0.1, 0.25], "1Y", [0.3, 0.4]))
    assert "only this model misses" in dc.calibrate(dc.GaussianCopula(), skewed, MARKET).message


def test_a_miss_names_a_parameter_that_ended_on_its_bound():
    quotes = bumped(quotes_from(dc.GaussianCopula(0.0)), "running", 0.01 * unit(3, 0))
    fit = dc.calibrate(dc.GaussianCopula(), quotes, MARKET)
    assert "these ended on a bound: correlation = " in fit.message


def test_trades_that_the_quotes_do_not_bound_are_refused():
    for trades, message in (
        (dc.Tranche(dc.Pool(names(4)), 0, 0.1, "1Y"), "their own pool"),
        (dc.Tranche(POOL, 0, 0.1, "1Y", fixed_recovery=0), "fixed-recovery tranche"),
        (dc.NthToDefault(POOL, 1, "1Y"), "must be a Tranche"),
    ):
        with pytest.raises(dc.InputError, match=message):
            dc.price_bounds(trades, QUOTES, MARKET)


def test_the_command_gives_a_quoted_spread_back():
    terms = ["--maturity", "3Y", "--tranches", "10-25,5-15", "--tolerance-bp", 30]
    quoted, bespoke = run_json("bounds", POOL_FILE, QUOTES_FILE, *DAY, *terms)["results"]
    ends = [quoted[f"{end}_par_spread_bp"] for end in ("lower", "upper")]
    assert_within(ends, [230, 290], atol=1e-3)
    assert bespoke["lower_par_spread_bp"] < 290 < bespoke["upper_par_spread_bp"]


def test_a_price_from_base_correlation_warns_of_an_arbitrage():
    market, pool = flat_market(np.full(30, 0.04)), dc.Pool(names(30))
    skew = ([0.03, 0.07, 0.15], "1Y", [0.3, 0.42, 0.6])

    def priced(attach, detach, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = dc.BaseCorrelation(*skew, **options)
            dc.price(dc.Tranche(pool, attach, detach, "1Y"), market, model)
        return " ".join(str(each.message) for each in caught)

    assert not priced([0, 0.07], [0.03, 0.15])
    assert not priced([0.01, 0.3], [0.02, 0.4])
    for lower in ([0.14, 0.15], [0, 0.15]):  # in one call, or against the layer below
        found = priced(lower, np.add(lower, 0.01))
        assert "1Y 15-16%" in found
        assert "is above that of 1Y 14-15%" in found
    assert not priced([0.14, 0.15], [0.15, 0.16], interpolation="expected-loss")
