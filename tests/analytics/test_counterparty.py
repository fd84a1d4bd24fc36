"""A protection seller that may default."""

import jax
import numpy as np
import pytest
from reference import conditional, factor_nodes, layer
from support import assert_within, flat_market

import diffcdo as dc

HAZARDS, TIMES = np.array([0.1, 0.2, 0.3, 0.5, 0.4]), np.array([0.25, 0.5, 0.75])
MARKET = flat_market(HAZARDS, conventions="period-end")
POOL, SELLER = dc.Pool(MARKET.names[:4]), MARKET.names[4]
TRADES = dc.Tranche(POOL, [0, 0.2], [0.2, 0.5], "9M", coupon=0.01)


def legs(loadings):
    """Summed over the factor and over the pool's states, with the seller's survival as a weight."""
    (z, weights), states = factor_nodes(), np.indices([2] * 4).reshape(4, -1).T
    p = np.array([conditional(-np.expm1(-HAZARDS * t), loadings, z) for t in TIMES])
    masses = np.where(states[None, :, :, None], p[:, None, :4], 1 - p[:, None, :4]).prod(2)
    lost = layer(0.15 * states.sum(1), [0, 0.2], [0.2, 0.5]) @ masses
    alive = np.r_[np.ones((1, len(z))), 1 - p[:, 4]][:, None]
    paid = np.diff(lost, axis=0, prepend=0) * (alive[1:] + alive[:-1]) / 2
    discount = np.exp(-0.03 * TIMES)
    return discount @ (paid @ weights), discount @ ((1 - lost) * alive[1:] @ weights) / 4


def risk(seller_loading, trades=TRADES, **options):
    model = dc.GaussianCopula(loadings=[0.6] * 4 + [seller_loading])
    return dc.counterparty_risk(trades, MARKET, model, SELLER, **options)


def test_an_independent_seller_factorises():
    found, alive = risk(0.0), np.exp(-0.4 * np.r_[0, TIMES])
    whole = dc.Tranche(
        POOL, [0, 0.2] * 3, [0.2, 0.5] * 3, np.repeat(["3M", "6M", "9M"], 2).tolist()
    )
    lost = np.reshape(dc.price(whole, MARKET, dc.GaussianCopula(0.36)).expected_loss, (3, 2))
    discount = np.exp(-0.03 * TIMES)
    protection = (discount * (alive[1:] + alive[:-1]) / 2) @ np.diff(lost, axis=0, prepend=0)
    assert_within(found.risky.protection_leg, protection, rtol=1e-7)
    assert_within(found.risky.annuity, discount * alive[1:] @ (1 - lost) / 4, rtol=1e-7)
    assert_within(found.adjustment, found.risk_free.pv - found.risky.pv, rtol=1e-7)


def test_a_correlated_seller_makes_protection_worth_less():
    found = [risk(loading) for loading in (-0.5, 0.0, 0.5, 0.9)]
    assert (np.diff([each.risky.pv for each in found], axis=0) < 0).all()
    assert (found[0].adjustment > 0).all()
    expected = legs(np.array([0.6] * 4 + [0.9]))
    assert_within((found[3].risky.protection_leg, found[3].risky.annuity), expected, rtol=1e-6)


def test_nested_pools_and_simulation_give_the_same():
    exact, squared = risk(0.9), dc.Pool([dc.Layer(POOL, 0, 1)])
    nested = risk(0.9, dc.Tranche(squared, TRADES.attach, TRADES.detach, "9M", coupon=0.01))
    assert_within(nested.adjustment, exact.adjustment, rtol=1e-10)
    simulated = risk(0.9, engine=dc.MonteCarlo(jax.random.key(0), paths=2**14))
    assert (np.abs(simulated.adjustment - exact.adjustment) < 3 * simulated.standard_error).all()
    assert (simulated.standard_error < 0.03 * exact.adjustment).all()


@pytest.mark.long
def test_a_model_whose_factors_move_agrees_with_its_simulation():
    model = dc.DefaultIndicatorCopula(
        ["3M", "1Y"], np.exp(np.outer([1, 0.8], np.linspace(-3, 4, 12)))
    )
    engines = (None, dc.MonteCarlo(jax.random.key(0), paths=2**15))
    summed, simulated = (
        dc.counterparty_risk(TRADES, MARKET, model, SELLER, engine=e) for e in engines
    )
    assert (np.abs(simulated.adjustment - summed.adjustment) < 3 * simulated.standard_error).all()


def test_the_seller_is_in_the_pool_only_with_a_notional_of_0():
    def on(notional):
        pool = dc.Pool(MARKET.names, [1, 1, 1, 1, notional])
        return risk(0.9, dc.Tranche(pool, TRADES.attach, TRADES.detach, "9M", coupon=0.01))

    assert_within(on(0).adjustment, risk(0.9).adjustment, rtol=1e-12)
    with pytest.raises(dc.InputError, match="is one of the pool's names"):
        on(1)
