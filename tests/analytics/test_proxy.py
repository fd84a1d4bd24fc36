"""The risk-equivalent tranche."""

import numpy as np
import pytest
from support import assert_within, central, flat_market
from support.cli import run, run_json

import diffcdo as dc

MARKET = flat_market(np.geomspace(0.1, 0.5, 8), conventions="period-end")
A, B = dc.Pool(MARKET.names[:5]), dc.Pool(MARKET.names[3:])
SURFACE = dc.BaseCorrelation([0.05, 0.5], "6M", [0.2, 0.6])
# The pools below are of 10 and 20.
SQUARED = dc.Pool([dc.Layer(A, 0.1, 0.3), dc.Layer(B, 0.15, 0.45)], [2, 6])


def mapped(trades=None, **options):
    trades = trades or dc.Tranche(SQUARED, [0.1], 0.4, "6M", coupon=0.05, notional=10)
    return dc.risk_equivalent_tranche(trades, MARKET, SURFACE, **options)


@pytest.mark.long
def test_the_proxy_has_the_average_notionals_the_same_thickness_and_the_same_spread():
    found = mapped()
    proxy, average = found.tranche, np.array([1, 1, 1, 3, 3, 2, 2, 2])
    assert_within(proxy.pool.notionals / proxy.pool.notionals.sum(), average / 15, rtol=1e-7)
    assert (proxy.detach - proxy.attach).item() == pytest.approx(0.3 * 8 / 15)
    again = dc.price(proxy, MARKET, dc.GaussianCopula(0.2))
    assert again.par_spread.item() == pytest.approx(found.matched.par_spread.item(), rel=1e-10)
    assert found.value.pv.item() == pytest.approx(dc.price(proxy, MARKET, SURFACE).pv.item())
    assert 0.7 < found.proxy_risk.cs01.sum() / found.real_risk.cs01.sum() < 1.3
    moved = central(lambda h: mapped(correlation=0.2 + h).value.pv, 1e-5)
    assert found.mapping_risk.item() == pytest.approx(moved.item(), rel=1e-5)


@pytest.mark.long
def test_the_command_line_reports_both_risks(tmp_path):
    rows = (
        f"{name},0.4,{hazard}"
        for name, [hazard] in zip(MARKET.names, MARKET.hazards.tolist(), strict=True)
    )
    (tmp_path / "pool.csv").write_text("\n".join(["name,recovery,hazard (fraction)", *rows]))
    (tmp_path / "trade.toml").write_text(f"""
        trades = [{{pool="top", attach_pct=10, detach_pct=40, maturity="6M", notional=10}}]
        pools.a.members = {list(A.names)}
        pools.b.members = {list(B.names)}
        pools.top.notionals = [2, 6]
        pools.top.members = [
            {{pool="a", attach_pct=10, detach_pct=30}}, {{pool="b", attach_pct=15, detach_pct=45}}
        ]""")
    options = ["proxy", tmp_path / "pool.csv", "--trade", tmp_path / "trade.toml", "--rate", "3%"]
    options += ["--date", MARKET.date, "--conventions", "period-end", "--correlation", "0.2"]
    [row], found = run_json(*options)["results"], mapped(dc.read_trade(tmp_path / "trade.toml"))
    assert row["par_spread_bp"] == pytest.approx(row["matched_spread_bp"], rel=1e-10)
    for key in ("proxy_attach_pct", "cs01", "proxy_cs01", "proxy_correlation_point"):
        assert row[key] == pytest.approx(dc.tabulate(found).rows[0][key])
    assert row["proxy_cs01"] == pytest.approx(float(found.proxy_risk.cs01.sum()))
    assert "the real trade's and the proxy's" in run(*options).stdout


def test_a_cubed_of_whole_layers_maps_to_itself():
    cubed = dc.Pool([dc.Layer(dc.Pool([dc.Layer(dc.Pool(MARKET.names), 0, 1)]), 0, 1)])
    found = mapped(dc.Tranche(cubed, [0.1], 0.4, "6M", coupon=0.05, notional=10))
    assert [found.tranche.attach.item(), found.tranche.detach.item()] == pytest.approx([0.1, 0.4])
    assert_within(found.proxy_risk.cs01, found.real_risk.cs01, rtol=1e-8)
    assert abs(found.mapping_risk) < 1e-8


def test_a_spread_out_of_reach_is_refused_with_the_range():
    equity = dc.Pool([dc.Layer(A, 0, 0.1), dc.Layer(B, 0, 0.1)])
    with pytest.raises(dc.InputError, match=r"par spread of .* reaches only 0 to [\d.]+ bp"):
        mapped(
            dc.Tranche(dc.Pool([*equity.parts, dc.Layer(A, 0.1, 0.11)], [1, 1, 1]), [0], 0.6, "6M")
        )
    with pytest.raises(dc.InputError, match="holds layers, and no triggers"):
        mapped(dc.Tranche(A, [0], 0.1, "6M"))
