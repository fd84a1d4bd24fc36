"""The risk-equivalent tranche."""

import numpy as np
import pytest
from support import central, flat_market

import diffcdo as dc

MARKET = flat_market(np.geomspace(0.1, 0.5, 8), conventions="period-end")
A, B = dc.Pool(MARKET.names[:5]), dc.Pool(MARKET.names[3:])
SURFACE = dc.BaseCorrelation([0.05, 0.5], "6M", [0.2, 0.6])
# The pools below are of 10 and 20.
SQUARED = dc.Pool([dc.Layer(A, 0.1, 0.3), dc.Layer(B, 0.15, 0.45)], [2, 6])


def mapped(trades=None, **options):
    trades = trades or dc.Tranche(SQUARED, 0.1, 0.4, "6M", coupon=0.05, notional=10)
    return dc.risk_equivalent_tranche(trades, MARKET, SURFACE, **options)


def test_the_proxy_has_the_average_notionals_the_same_thickness_and_the_same_spread():
    found = mapped()
    proxy, average = found.tranche, np.array([1, 1, 1, 3, 3, 2, 2, 2])
    np.testing.assert_allclose(proxy.pool.notionals / proxy.pool.notionals.sum(), average / 15)
    assert float(proxy.detach - proxy.attach) == pytest.approx(0.3 * 8 / 15)
    again = dc.price(proxy, MARKET, dc.GaussianCopula(0.2))
    assert float(again.par_spread) == pytest.approx(float(found.matched.par_spread), rel=1e-10)
    assert float(found.value.pv) == pytest.approx(float(dc.price(proxy, MARKET, SURFACE).pv))
    assert 0.7 < found.proxy_risk.cs01.sum() / found.real_risk.cs01.sum() < 1.3
    moved = central(lambda h: mapped(correlation=0.2 + h).value.pv, 1e-5)
    assert float(found.mapping_risk) == pytest.approx(moved, rel=1e-5)


def test_a_cubed_of_whole_layers_maps_to_itself():
    cubed = dc.Pool([dc.Layer(dc.Pool([dc.Layer(dc.Pool(MARKET.names), 0, 1)]), 0, 1)])
    found = mapped(dc.Tranche(cubed, 0.1, 0.4, "6M", coupon=0.05, notional=10))
    assert [found.tranche.attach.item(), found.tranche.detach.item()] == pytest.approx([0.1, 0.4])
    np.testing.assert_allclose(found.proxy_risk.cs01, found.real_risk.cs01, rtol=1e-8)
    assert abs(found.mapping_risk) < 1e-8


def test_a_spread_out_of_reach_is_refused_with_the_range():
    equity = dc.Pool([dc.Layer(A, 0, 0.1), dc.Layer(B, 0, 0.1)])
    with pytest.raises(dc.InputError, match=r"par spread of .* reaches only 0 to [\d.]+ bp"):
        mapped(
            dc.Tranche(dc.Pool([*equity.parts, dc.Layer(A, 0.1, 0.11)], [1, 1, 1]), 0, 0.6, "6M")
        )
    with pytest.raises(dc.InputError, match="holds layers, and no triggers"):
        mapped(dc.Tranche(A, 0, 0.1, "6M"))
