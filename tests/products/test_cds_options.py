"""Options on one name, against QuantLib."""

import numpy as np
import pytest
from support import assert_close, assert_within, central, flat_market

import diffcdo as dc

# From QuantLib 1.44's BlackCdsOptionEngine, on a CDS under its IsdaCdsEngine: the hazard, the
# strike and the volatility; and the payer and the receiver, discounted to the valuation date.
QUANTLIB = [
    (0.02, 0.012, 0.6, 0.009354557, 0.009797281),
    (0.02, 0.008, 0.35, 0.014997204, 0.000597503),
    (0.1, 0.07, 0.8, 0.040266579, 0.071654571),
]
TO_SETTLEMENT = np.exp(-0.03 * 5 / 365)
MARKET = flat_market([0.02, 0.1])


def options(strike=0.012, name="N0", expiry="2026-09-20", **terms):
    sides = ["payer", "receiver"]
    return dc.CdsOption(name, expiry, "2030-12-20", strike_spread=strike, side=sides, **terms)


@pytest.mark.parametrize(("hazard", "strike", "volatility", "payer", "receiver"), QUANTLIB)
def test_premiums_are_quantlib_s(hazard, strike, volatility, payer, receiver):
    value = dc.price(options(strike), flat_market([hazard, 0.1]), volatility)
    assert_within(TO_SETTLEMENT * value.pv, [payer, receiver], atol=1e-8)


def test_one_that_expires_today_is_the_cds_if_that_is_worth_anything():
    cds = dc.price(dc.Cds("N0", "2030-12-20", coupon=0.008), MARKET)
    value = dc.price(options(0.008, expiry=MARKET.date), MARKET, 0.5)
    assert_within(value.pv, [cds.pv, 0], atol=1e-14)


def test_it_knocks_out_and_has_greeks_and_an_implied_volatility():
    def pv(bp=0.0, volatility=0.6):
        return dc.price(options(), MARKET.shocked(bp=bp), volatility).pv

    risk = dc.greeks(options(), MARKET, 0.6)
    assert_close(risk.cs01.sum((1, 2)), central(pv, 0.01))
    assert_close(risk.vega, central(lambda x: pv(volatility=0.6 + x), 1e-4))
    assert_within(risk.jump_to_default, np.c_[-pv(), [0, 0]], atol=1e-12)
    assert_within(dc.implied_volatility(options(), MARKET, pv()), 0.6, rtol=1e-8)
    assert_close(dc.stress(options(), MARKET, 0.6, defaults=1).pnl, -pv(), 1e-10)
    with pytest.raises(dc.InputError, match="has knocked out"):
        dc.price(options(), MARKET.with_defaults({"N0": 0.4}), 0.6)
    with pytest.raises(dc.InputError, match="volatility of the spread"):
        dc.price(options(), MARKET, dc.Volatility(0.1, of="price"))
