"""Trades after defaults, and trades with a fixed recovery."""

import jax
import numpy as np
import pytest
import reference
from support import DATE, FLAT, assert_close, assert_within, central, flat_market, names

import diffcdo as dc

HAZARDS, RECOVERIES = np.linspace(0.03, 0.15, 5), np.array([0.4, 0.3, 0.5, 0.4, 0.25])
MARKET, POOL = flat_market(HAZARDS, RECOVERIES), dc.Pool(names(5), [1, 2, 1, 3, 3])
WEIGHTS = np.array([0.1, 0.2, 0.1, 0.3, 0.3])
ATTACH, DETACH = np.array([0, 0.1, 0.3, 0.9]), np.array([0.1, 0.3, 0.9, 1])
MODEL, YEARS = dc.GaussianCopula(0.4), 396 / 365
SEASONED = MARKET.with_defaults({"N1": 0.25})  # loses 15% of the pool, and recovers 5%


def stack(pool=POOL, **terms):
    return dc.Tranche(pool, ATTACH, DETACH, "1Y", coupon=0.05, notional=[1, 2, -3, 4], **terms)


def test_a_default_eats_into_the_strikes_from_both_ends():
    value = dc.price(stack(), SEASONED, MODEL)
    assert_within(value.outstanding, [0, 0.75, 1, 0.5], atol=1e-15)
    assert_within(value.realised_loss, [1, 0.25, 0, 0], atol=1e-15)
    assert value.pv[0] == value.par_spread[0] == value.accrued[0] == 0

    rest = dc.Pool(["N0", "N2", "N3", "N4"], [1, 1, 3, 3])
    strikes = np.array([0, 0.15, 0.75, 0.8]) / 0.8
    fresh = dc.Tranche(rest, strikes[:-1], strikes[1:], "1Y", coupon=0.05, notional=[1.5, -3, 2])
    expected = dc.price(fresh, MARKET, MODEL)
    for field in ("pv", "par_spread", "upfront", "cash_settlement", "expected_loss"):
        assert_within(getattr(value, field)[1:], getattr(expected, field), atol=1e-12)


def test_seasoned_tranches_add_up_to_the_seasoned_index():
    value = dc.price(stack(), SEASONED, MODEL)
    index = dc.price(dc.CdsIndex(POOL, "1Y", coupon=0.05), SEASONED)
    assert (float(index.outstanding), float(index.realised_loss)) == pytest.approx((0.8, 0.15))
    total = (DETACH - ATTACH) @ (value.outstanding * value.upfront)
    assert float(total) == pytest.approx(float(index.pv), abs=1e-9)


SKEW = ([0.1, 0.3], "1Y", [0.3, 0.5])
CASES = {
    "copula": (stack(), MODEL, None),
    "textbook": (stack(conventions="mid-period"), MODEL, None),
    "fixed recovery": (stack(fixed_recovery=0.1), MODEL, None),
    "base correlation": (stack(), dc.BaseCorrelation(*SKEW), None),
    "spline": (stack(), dc.BaseCorrelation(*SKEW, interpolation="expected-loss"), None),
    "normal": (stack(), MODEL, dc.ConditionalNormal()),
    "index": (dc.CdsIndex(POOL, "1Y", coupon=0.05, notional=[1, 2, -3, 4]), None, None),
}


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_a_second_default_gives_the_value_that_jump_to_default_predicted(case):
    trades, model, engine = CASES[case]
    market = MARKET.with_defaults({"N0": 0.6})
    jumps = dc.greeks(trades, market, model, engine=engine).jump_to_default
    before = dc.price(trades, market, model, engine=engine)
    assert not jumps[:, 0].any()
    for name in (1, 4):
        later = market.with_defaults({f"N{name}": RECOVERIES[name]})
        after = dc.price(trades, later, model, engine=engine)
        paid = trades.notional * (after.realised_loss - before.realised_loss)
        assert_within(jumps[:, name], paid + after.pv - before.pv, atol=1e-7)


def test_a_fixed_recovery_is_paid_on_the_market_s_default_probabilities():
    states, masses = reference.enumerated(1 - np.exp(-HAZARDS * YEARS), np.sqrt(0.4))
    expected = reference.layer(states @ WEIGHTS * 0.9, ATTACH, DETACH) @ masses
    for model in (MODEL, dc.GaussianCopula(0.4, recovery=dc.MarkdownRecovery())):
        value = dc.price(stack(fixed_recovery=0.1), MARKET, model)
        assert_within(value.expected_loss, expected, atol=1e-8)
    seasoned = dc.price(stack(fixed_recovery=0.1), SEASONED, MODEL)
    assert_within(seasoned.realised_loss, [1, 0.4, 0, 0], atol=1e-15)


def test_the_value_is_differentiable_in_a_realised_recovery():
    def pv(recovery):
        return dc.price(stack(), MARKET.with_defaults({"N1": recovery}), MODEL).pv

    assert_close(jax.jit(jax.jacfwd(pv))(0.23), central(lambda h: pv(0.23 + h), 1e-6))


def test_base_correlation_is_fitted_to_the_tranches_that_are_left():
    model = dc.BaseCorrelation([0.3, 0.5], "1Y", [0.3, 0.4])
    terms = (POOL, [0.1, 0.3, 0], [0.3, 0.5, 1], "1Y")
    market = SEASONED.with_basis(dc.IndexBasis(np.array([1.1]), ("1Y",), POOL.names))
    upfronts = dc.price(dc.Tranche(*terms, coupon=0.05), market, model).upfront
    quotes = dc.TrancheQuotes(*terms, running=0.05, upfront=upfronts)
    fit = dc.calibrate(dc.BaseCorrelation(), quotes, SEASONED)
    assert_within(fit.model.correlations, model.correlations, atol=1e-8)
    assert_within(fit.market.basis.factors, [1.1], rtol=1e-7)
    with pytest.raises(dc.InputError, match="1Y 0-10% is quoted, but defaults have wiped it out"):
        dc.calibrate(model, dc.TrancheQuotes(POOL, 0, 0.1, "1Y", running=0.05), SEASONED)


def test_the_loss_distribution_and_default_times_include_the_past():
    losses = dc.loss_distribution(POOL, SEASONED, MODEL, "1Y")
    future = np.delete(WEIGHTS * (1 - RECOVERIES) * (1 - np.exp(-HAZARDS * YEARS)), 1).sum()
    assert (float(losses.losses[0]), float(losses.mean)) == pytest.approx((0.15, 0.15 + future))
    times = dc.default_times(POOL, SEASONED, MODEL, "1Y", key=jax.random.key(0), paths=9)
    np.testing.assert_array_equal((times == 0).sum(0), [0, 9, 0, 0, 0])


def test_a_defaulted_name_in_a_file_needs_no_quotes(tmp_path):
    path = tmp_path / "pool.csv"
    path.write_text("name,recovery,realised_recovery,1Y\nA,0.4,,100\nB,,0,\nC,0.4,,80\n")
    market = dc.read_market(path, FLAT, date=DATE)
    assert (market.names, market.defaults.names) == (("A", "C"), ("B",))
    index = dc.price(dc.CdsIndex(dc.read_pool(path), "1Y"), market)
    assert float(index.realised_loss) == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MARKET.with_defaults({"N1": 25}), r"recoveries\[N1\] is 25"),
        (lambda: MARKET.with_defaults(["N1"]), "must be a dict"),
        (lambda: dc.price(dc.Cds("N1", "1Y"), SEASONED), "'N1' has defaulted"),
        (lambda: dc.price(stack(dc.Pool(["N1"])), SEASONED, MODEL), "every name of the pool"),
        (lambda: stack(fixed_recovery=40), "fixed_recovery is 40"),
        (lambda: dc.price(stack(), MARKET), "model must be a model"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(dc.InputError, match=message):
        call()
