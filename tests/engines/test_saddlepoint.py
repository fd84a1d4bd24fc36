"""The saddlepoint engine, and the default's choice between it and the exact one."""

import json
import warnings

import jax
import numpy as np
import pytest
import sweep
from support import (
    assert_close,
    assert_within,
    bumped,
    central,
    chosen,
    flat_market,
    long_but,
    names,
)
from support.models import DIC, MODELS

import diffcdo as dc
from diffcdo.numerics import limits
from diffcdo.pricing.preparation import Options, prepare

RNG = np.random.default_rng(0)
NAMES, HAZARDS = names(125), 0.05 * RNG.lognormal(0, 0.5, 125)  # cumulative, like 5Y of an index
SIZES, RECOVERIES = RNG.choice([10, 15, 20, 24, 30, 40], 125), np.r_[0.25, np.full(124, 0.4)]
STRIKES = np.array([0, 0.03, 0.07, 0.1, 0.15, 1])
EXACT, SADDLEPOINT = dc.Exact(), dc.Saddlepoint()


def case(recovery="fixed", correlation=0.5, scale=1):
    """Unequal notionals under a fixed recovery, and equal ones under a stochastic one."""
    notionals = SIZES if recovery == "fixed" else np.ones(125, int)
    return sweep.Case(scale * HAZARDS, notionals, RECOVERIES, STRIKES, correlation, recovery)


TRADES, MARKET, MODEL = case().inputs()


def engine_for(trades, market=MARKET, model=MODEL, engine=None):
    return prepare(trades, market, model, engine).engine.label


@pytest.mark.parametrize("recovery", sweep.RECOVERIES)
def test_expected_losses_are_those_of_a_recursion(recovery):
    for correlation, scale in [(0, 0.4), (0, 1), (0, 2.5), (0.1, 3), (0.5, 1), (0.99, 0.1)]:
        engine, error = sweep.default_error(case(recovery, correlation, scale))
        assert engine == "saddlepoint"
        assert error < 2e-5, (correlation, scale)


@pytest.mark.parametrize("size", long_but({13, 125}, [13, 125, 250]))
def test_the_default_keeps_its_accuracy_on_any_pool(size):
    for seed in range(size, size + 10):
        assert sweep.default_error(sweep.drawn(seed, [size], ["fixed"]))[1] < 1e-4, seed


@pytest.mark.parametrize("seed", [160, 40], ids=["a few marked-down names", "spreads far apart"])
def test_the_default_keeps_its_accuracy_where_the_loss_is_nearly_certain(seed):
    assert sweep.default_error(sweep.drawn(seed))[1] < 5e-5


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:a strike lies near a likely loss")
@pytest.mark.parametrize("seed", [57, 61, 166], ids=["13 names", "60 names", "400 names"])
def test_thin_tranches_keep_their_accuracy_under_the_markdown_at_low_correlation(seed):
    assert sweep.default_error(sweep.drawn(seed))[1] < 1e-4


@pytest.mark.parametrize("recovery", long_but({"fixed"}, sweep.RECOVERIES))
def test_greeks_are_the_exact_ones(recovery):
    for correlation in (0.5, 0.02, 0.97):
        inputs = case(recovery, correlation).inputs()
        found, exact = dc.greeks(*inputs), dc.greeks(*inputs, engine=EXACT)
        for ours, theirs in zip(found.cs01[..., 0], exact.cs01[..., 0], strict=True):
            # A CS01 is about 4e-5 of the slope of expected tranche loss in a default probability.
            assert_within(ours, theirs, atol=4e-5 * 3e-4)
            assert (ours * theirs > 0)[np.abs(theirs) > 1e-13].all()
        assert_within(found.correlation, exact.correlation, atol=3e-3)


@pytest.mark.long
@pytest.mark.parametrize("recovery", ["fixed", "markdown"])
def test_jump_to_default_is_the_change_in_price(recovery):
    trades, market, model = case(recovery).inputs()
    jumps, before = (
        dc.greeks(trades, market, model).jump_to_default,
        dc.price(trades, market, model),
    )
    allowed = {"fixed": 2e-4, "markdown": 1e-9}[recovery]  # a derivative; and prices again
    for name in (0, 1, 2):
        defaulted = market.with_defaults({NAMES[name]: RECOVERIES[name]})
        after = dc.price(trades, defaulted, model, engine=SADDLEPOINT)
        assert_within(jumps[:, name], after.pv + after.realised_loss - before.pv, atol=allowed)


@pytest.mark.long
@pytest.mark.parametrize("recovery", ["fixed", "markdown"])
def test_derivatives_are_those_of_its_own_prices(recovery):
    trades, market, model = case(recovery, 0.95).inputs()
    one = np.arange(125) == 5

    def pv(step):
        moved = bumped(bumped(market, "hazards", step), "recoveries", step * one)
        return dc.price(trades, moved, bumped(model, "correlation", 0.1 * step)).pv

    def slope(step):
        return jax.jvp(pv, (step,), (1.0,))[1]

    assert_close(slope(0.0), central(pv, 1e-6), rtol=1e-4)
    if recovery == "fixed":
        assert_close(jax.jvp(slope, (0.0,), (1.0,))[1], central(slope, 1e-6), rtol=1e-3)


SURFACE = dc.BaseCorrelation([0.03, 0.07, 0.15], "3M", [0.3, 0.45, 0.6])
INDEX = dc.ReferenceIndex(SURFACE, dc.Pool(NAMES, SIZES[::-1]), flat_market(3 * HAZARDS))
ON_THE_POOL = {
    "multi-factor": dc.GaussianCopula(loadings=np.c_[np.full(125, 0.5), RNG.uniform(0, 0.4, 125)]),
    "multi-factor-dic": dc.MultiFactorDIC(
        {"a": DIC, "b": DIC}, {name: "ab"[k % 2] for k, name in enumerate(NAMES)}, 0.6
    ),
    "base-correlation": SURFACE,
    "mapped": dc.MappedBaseCorrelation(INDEX),
    "normal-recovery": dc.GaussianCopula(0.4, recovery=dc.CumulativeNormalRecovery(0.8, 0.3)),
}


# The engine sees a copula only as conditional probabilities, so one with a heavy tail stands for
# the rest. The others have certain defaults, several pools or random recoveries.
UNLIKE = ["clayton", "cs", "dic", "mapped", "normal-recovery"]


@pytest.mark.parametrize(
    "kind", chosen(MODELS | ON_THE_POOL, quick=["base-correlation"], long=UNLIKE)
)
def test_every_model_has_the_exact_prices(kind):
    model = (MODELS | ON_THE_POOL)[kind]
    found, exact = (dc.price(TRADES, MARKET, model, engine=x) for x in (SADDLEPOINT, EXACT))
    assert_within(found.expected_loss, exact.expected_loss, atol=1e-4)
    assert_within(found.annuity, exact.annuity, atol=1e-4)


@pytest.mark.long
def test_recoveries_retire_a_senior_tranche_of_a_seasoned_pool():
    market = flat_market(8 * HAZARDS, RECOVERIES).with_defaults({"N3": 0.1})
    edges = np.array([0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 0.9, 1])
    trades = dc.Tranche(TRADES.pool, edges[:-1], edges[1:], "6M", coupon=0.05)
    found, exact = (dc.price(trades, market, MODEL, engine=x) for x in (None, EXACT))
    assert found.engine == "saddlepoint"
    assert_within(found.pv, exact.pv, atol=2e-5)
    assert_within(found.annuity, exact.annuity, atol=1e-5)


@pytest.mark.long
def test_a_book_takes_it_trade_by_trade():
    thin = dc.Tranche(TRADES.pool, 0.01, 0.02, "3M")
    trades = {"usual": dc.Tranche(TRADES.pool, 0.03, 0.07, "3M"), "thin": thin}
    book = dc.price_book(dc.Book(trades), MARKET, MODEL, risk=False)
    alone = [dc.price(trade, MARKET, MODEL) for trade in trades.values()]
    assert [value.engine for value in alone] == ["saddlepoint", "exact"]
    assert_within(book.values.pv, [value.pv for value in alone], rtol=1e-9)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:in the fit of.*there is no quote for")
def test_a_fit_reprices_its_quotes_by_default_and_once_saved(tmp_path):
    pool, recovery = dc.Pool(NAMES), dc.MarkdownRecovery()
    terms = (pool, STRIKES[:3], STRIKES[1:4], "3M")
    spreads = dc.price(dc.Tranche(*terms), MARKET, dc.GaussianCopula(0.4, recovery=recovery))
    quotes = dc.TrancheQuotes(*terms, running=spreads.par_spread)
    fit = dc.calibrate(dc.BaseCorrelation(recovery=recovery), quotes, MARKET)
    assert_within(fit.model.correlations, 0.4, atol=1e-8)
    dc.save_model(fit, tmp_path / "fit.json")
    saved = dc.load_model(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["engine"] == "default"
    for engine in (None, fit.engine, saved.engine):
        values = dc.price(quotes.tranches, MARKET, saved.model, engine=engine)
        assert values.engine == "saddlepoint"
        assert_within(values.pv, 0, atol=1e-10)
    # The fit's engine still serves all that the exact one does.
    for trade in (dc.Tranche(pool, 0, 0.005, "3M"), dc.NthToDefault(dc.Pool(NAMES[:5]), 2, "3M")):
        assert engine_for(trade, MARKET, MODEL, saved.engine) == "exact"


def test_the_choice_rests_on_the_pool_and_the_strikes_and_not_on_the_level_of_spreads():
    for scale, correlation in [(1e-3, 0), (1, 0.5), (30, 0.99)]:
        assert engine_for(*case("fixed", correlation, scale).inputs()) == "saddlepoint"
    exact = {
        "equal losses": (1, 0.03, 0.07),
        "a small unit": (np.where(np.arange(125) % 2, 2, 4), 0.03, 0.07),
        "a very large name": (np.r_[300, SIZES[1:]], 0.03, 0.07),
        "a low strike": (SIZES, 0, 0.01),
        "a thin tranche": (SIZES, 0.03, 0.032),
        "no strike": (SIZES, 0, 1),
    }
    for why, (notionals, *strikes) in exact.items():
        assert engine_for(dc.Tranche(dc.Pool(NAMES, notionals), *strikes, "3M")) == "exact", why
    assert engine_for(TRADES, engine=EXACT) == "exact"


def test_a_mapping_from_an_index_of_equal_names_takes_it_too():
    index = dc.ReferenceIndex(SURFACE, dc.Pool(NAMES), flat_market(3 * HAZARDS))
    assert engine_for(TRADES, model=dc.MappedBaseCorrelation(index)) == "saddlepoint"


def test_a_model_that_has_left_its_domain_is_named():
    with pytest.raises(dc.InputError, match=r"correlation is 1\.5"):
        dc.price(TRADES, MARKET, bumped(MODEL, "correlation", 1.0))


def test_grad_sees_the_pool_and_jit_does_not():
    labels = []

    def noting(market):
        labels.append(engine_for(TRADES, market))
        return market.hazards.sum()

    jax.grad(noting)(MARKET), jax.eval_shape(noting, MARKET)
    assert labels == ["saddlepoint", "exact"]


def test_by_name_it_warns_of_a_pool_that_it_does_not_suit():
    with pytest.warns(UserWarning, match="too few defaults from 0.*Use Exact"):
        assert engine_for(dc.Tranche(dc.Pool(NAMES[:15]), 0, 0.05, "3M"), engine=SADDLEPOINT)
    with pytest.raises(dc.InputError, match="Saddlepoint approximates one pool's loss"):
        engine_for(dc.NthToDefault(dc.Pool(NAMES[:5]), 2, "3M"), engine=SADDLEPOINT)


def large(count):
    pool = dc.Pool(names(count), np.random.default_rng(0).uniform(1, 3, count))
    return dc.Tranche(pool, 0.03, 0.07, "5Y"), flat_market(np.full(count, 0.01)), MODEL


def test_a_job_that_is_too_large_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(limits, "machine_memory", lambda: 24e9)
    huge = large(50_000)
    assert engine_for(*huge) == "saddlepoint"
    with pytest.raises(dc.InputError, match=r"50,000 names would need about \d+ GB.*Saddlepoint"):
        dc.price(*huge, engine=EXACT)
    with pytest.warns(UserWarning, match=r"5,000 names will take about \d+ minutes.*Saddlepoint"):
        engine_for(*large(5000), engine=EXACT)
    monkeypatch.setattr(limits, "machine_memory", lambda: 1e15)
    with pytest.warns(UserWarning, match=r"12,500 names will take about \d+ hours"):
        prepare(*large(12_500), EXACT, Options(derivatives=True))


def test_a_distribution_that_is_too_large_is_refused_or_warned_of_at_once(monkeypatch):
    _, market, model = large(10_000)
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="minutes"):
        dc.loss_distribution(dc.Pool(market.names), market, model, "5Y")
    monkeypatch.setattr(limits, "machine_memory", lambda: 2e8)
    with pytest.raises(dc.InputError, match=r"would need about \d+ GB.*ConditionalNormal"):
        dc.loss_distribution(dc.Pool(market.names), market, model, "5Y", engine=EXACT)
