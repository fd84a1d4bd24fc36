"""The equity of a pool that is riskier than its index, against prices from elsewhere."""

import csv

import numpy as np
import pytest
from support import DATA, assert_within, names
from support.cli import run_json

import diffcdo as dc

pytestmark = pytest.mark.long


@pytest.mark.filterwarnings("ignore:.*is read (in bp|as 0.5%)")
def test_the_command_line_carries_the_slope_down_as_a_longer_table_does(monkeypatch):
    def priced(skew, *options):
        terms = "--date 2025-11-19 --rate 3.5% --maturity 5Y --tranches 0-3,3-7 --coupon-bp 500"
        files = ("map-bespoke.csv", "--index-pool", "map-index.csv", "--model", skew)
        equity, mezzanine = run_json("price", *files, *terms.split(), *options)["results"]
        return equity["upfront_pct"], mezzanine["par_spread_bp"]

    monkeypatch.chdir(DATA / "cases")
    found = priced("map-skew.csv")
    assert_within(found, [72.0, 779], rtol=1e-3)
    assert_within(found, priced("map-skew-extended.csv", "--extrapolation", "flat"), rtol=1e-8)
    assert priced("map-skew.csv", "--extrapolation", "flat")[0] == pytest.approx(65.95, abs=0.005)


def test_lehman_s_four_pools_mapped_by_tranche_loss(reference_data):
    """The index's names are those of a month later, so are a stand-in."""
    date, end, discount = "2007-01-31", "2011-12-20", dc.DiscountCurve.flat(0.052)
    path, folder = reference_data / "cdx-ig7-2007/pool.csv", reference_data / "lehman-2007-01-31"
    pool, market = dc.read_pool(path), dc.read_market(path, discount, date=date)
    quotes = dc.read_tranche_quotes(folder / "ig7-quotes.csv", pool)
    fit = dc.calibrate(dc.BaseCorrelation(), quotes, market)
    model = dc.MappedBaseCorrelation(dc.ReferenceIndex(fit.model, pool, fit.market))
    rows = list(csv.DictReader((folder / "mapped-prices.csv").read_text().splitlines()))
    trades = dc.Tranche(dc.Pool(names(100)), [0, 0.03], [0.03, 0.07], end, coupon=0.05)
    for label in ("homogeneous-20", "homogeneous-40", "dispersed-20", "dispersed-100"):
        kind, level = label.split("-")
        spreads = float(level) / 1e4 * np.repeat([0.5, 1.5] if kind == "dispersed" else [1, 1], 50)
        cds = dc.CdsQuotes(names(100), [end], spreads[:, None], 0.4, date=date)
        value = dc.price(trades, dc.bootstrap(cds, discount), model)
        printed = [float(row["tranche-loss"]) for row in rows if row["pool"] == label]
        assert_within(100 * value.upfront[0], printed[0], atol=1, what=label)
        assert_within(1e4 * value.par_spread[1], printed[1], rtol=0.06, what=label)
