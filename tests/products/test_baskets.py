"""Nth-to-default baskets, against closed forms and simulated default times."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import stats
from support import assert_close, assert_within, bumped, central, flat_market, unit

import diffcdo as dc

HAZARDS, RECOVERIES = np.array([0.02, 0.08, 0.2, 0.5]), np.array([0.8, 0.5, 0.3, 0.0])
MARKET = flat_market(HAZARDS, RECOVERIES, conventions="mid-period")
POOL, MODEL = dc.Pool(MARKET.names), dc.GaussianCopula(0.5)
TRADES = dc.NthToDefault(POOL, range(1, 5), "1Y", coupon=0.01)
ENGINE = dc.MonteCarlo(jax.random.key(0), paths=2**15, sobol=True)


def paid(times, recoveries=RECOVERIES):
    """The mean loss of each basket within a year, and its standard error."""
    order = np.argsort(times, axis=1)
    losses = (np.take_along_axis(times, order, 1) <= 1) * (1 - recoveries[order])
    return losses.mean(0), losses.std(0) / np.sqrt(len(times))


def test_the_first_of_independent_names_is_a_cds_on_the_sum_of_their_hazards():
    recovery = HAZARDS @ RECOVERIES / HAZARDS.sum()
    single = flat_market([HAZARDS.sum()], recovery, conventions="mid-period")
    cds = dc.price(dc.Cds("N0", "1Y", coupon=0.01), single)
    value = dc.price(TRADES, MARKET, dc.GaussianCopula(0.0))
    for field in ("protection_leg", "annuity", "expected_loss"):
        assert getattr(value, field)[0] == pytest.approx(getattr(cds, field).item(), rel=3e-5)


def test_all_the_baskets_together_pay_every_default():
    for correlation in (0.0, 0.5, 0.99):
        value = dc.price(TRADES, MARKET, dc.GaussianCopula(correlation))
        total = (1 - RECOVERIES) @ -np.expm1(-HAZARDS)
        assert float(value.expected_loss.sum()) == pytest.approx(total, rel=1e-7)


@pytest.mark.parametrize("correlation", [0.5, 0.95])
def test_the_loss_paid_is_that_of_the_name_that_triggers(correlation):
    rng, paths = np.random.default_rng(0), 2_000_000
    latents = (
        rng.normal(size=(paths, 5))
        @ np.r_[[[correlation**0.5] * 4], np.eye(4) * (1 - correlation) ** 0.5]
    )
    expected, errors = paid(-stats.norm.logsf(latents) / HAZARDS)
    found = dc.price(TRADES, MARKET, dc.GaussianCopula(correlation)).expected_loss
    assert (np.abs(found - expected) < 3 * errors).all()


def test_names_that_default_on_one_jump_trigger_in_any_order():
    model = dc.ConditionalSurvival([dc.PolyaProcess(2, 0.05, nodes=4)], horizon="1Y")
    rng, paths, days = np.random.default_rng(0), 400_000, np.linspace(0, 1, 101)
    loadings = np.asarray(model.with_loadings(MARKET).loadings)
    own = np.outer(HAZARDS, days) - 2 * np.log1p(-0.05 * days * np.expm1(-loadings))
    jumps = rng.poisson(rng.gamma(2, 0.05, paths) / 100, (100, paths)).cumsum(0).astype(np.int8)
    barriers = rng.exponential(size=(4, paths))
    alive = [
        (a * jumps + h[1:, None] < e).sum(0)
        for a, h, e in zip(loadings, own, barriers, strict=True)
    ]
    expected, errors = paid((np.transpose(alive) + rng.random((paths, 4))) / 100)
    assert (np.abs(dc.price(TRADES, MARKET, model).expected_loss - expected) < 3 * errors).all()


def test_a_stochastic_recovery_keeps_the_total_and_moves_loss_to_later_defaults():
    market = eqx.tree_at(lambda m: m.recoveries, MARKET, MARKET.recoveries * 0 + 0.4)
    model = dc.GaussianCopula(0.5, recovery=dc.MarkdownRecovery())
    value, fixed = dc.price(TRADES, market, model), dc.price(TRADES, market, MODEL)
    assert value.expected_loss.sum() == pytest.approx(float(fixed.expected_loss.sum()), rel=1e-7)
    assert value.expected_loss[3] > 1.05 * fixed.expected_loss[3]
    simulated = dc.price(TRADES, market, model, engine=ENGINE)
    assert (np.abs(simulated.pv - value.pv) < 3.5 * simulated.standard_error.pv).all()


@pytest.mark.long
def test_greeks_match_central_differences_and_their_simulation():
    def pv(market=MARKET, model=MODEL):
        return dc.price(TRADES, market, model).pv

    risk = dc.greeks(TRADES, MARKET, MODEL)
    by_hazard = central(lambda h: pv(bumped(MARKET, "hazards", h * unit((4, 1), 1, 0))), 1e-6)
    assert_close(risk._partials["hazards"][:, 1, 0], by_hazard)
    assert_close(risk.correlation, central(lambda h: pv(model=dc.GaussianCopula(0.5 + h)), 1e-5))
    simulated = dc.greeks(TRADES, MARKET, MODEL, engine=ENGINE)
    for field in ("cs01", "correlation"):
        gaps = getattr(simulated, field) - getattr(risk, field)
        assert (np.abs(gaps) < 3.5 * getattr(simulated.standard_error, field)).all()
    with pytest.raises(dc.InputError, match="gives no gamma"):
        _ = simulated.index_gamma


def test_where_recoveries_are_equal_each_still_has_its_own_risk():
    def quotes(recoveries):
        return dc.CdsQuotes(
            POOL.names, ["1Y"], 0.6 * HAZARDS[:, None], recoveries, date=MARKET.date
        )

    def market(bump):
        return dc.bootstrap(
            quotes(0.4 + bump * unit(4, 3)), MARKET.discount, conventions="mid-period"
        )

    expected = central(lambda h: dc.price(TRADES, market(h), MODEL).pv, 1e-4)
    assert_close(dc.greeks(TRADES, market(0), MODEL).recovery[:, 3], expected)


def test_a_default_moves_each_basket_down_one_and_is_its_jump_to_default():
    after = dc.price(TRADES, MARKET.with_defaults({"N1": 0.5}), MODEL)
    rest = dc.NthToDefault(dc.Pool(["N0", "N2", "N3"]), [1, 2, 3], "1Y", coupon=0.01)
    assert after.outstanding.tolist() == [0, 1, 1, 1]
    assert after.realised_loss.tolist() == [0.5, 0, 0, 0]
    assert_within(after.pv, [0, *dc.price(rest, MARKET, MODEL).pv], rtol=1e-12)
    jumps = after.realised_loss + after.pv - dc.price(TRADES, MARKET, MODEL).pv
    assert_close(dc.greeks(TRADES, MARKET, MODEL).jump_to_default[:, 1], jumps, rtol=1e-7)
