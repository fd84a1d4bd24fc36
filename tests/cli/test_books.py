"""The commands on books, against the same jobs in Python."""

import shutil

import openpyxl
import pytest
from support import ROOT, assert_close
from support.cli import DAY, column, run, run_json

import diffcdo as dc

BOOK = """\
id,kind,pool,tranche,maturity,notional,coupon_bp,model,desk
=T1,tranche,pool.csv,5-15%,2030-12-20,-1e7,500,ig,flow
B1,tranche,five.csv,5-15%,2030-12-20,4e6,500,mapped,exotic
I1,index,pool.csv,,2030-12-20,3e7,100,,flow
"""
MODELS = '[mapped]\nmapped_from = "ig"\n[ig]\nquotes = "quotes.csv"\n'
INPUTS = ["pool.csv", "book.csv", *DAY]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(folder := shutil.copytree(ROOT / "docs" / "example", tmp_path / "example"))
    files = {"book.csv": BOOK, "models.toml": MODELS, "five.csv": "name\nB\nC\nD\nE\nF\n"}
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder


def in_python():
    market = dc.read_market("pool.csv", dc.DiscountCurve.flat(0.0335), date="2025-11-19")
    quotes = dc.read_tranche_quotes("quotes.csv", dc.read_pool("pool.csv"))
    fit = dc.calibrate(dc.BaseCorrelation(), quotes, market)
    models = {"ig": fit, "mapped": (fit.market.basis, dc.MappedBaseCorrelation(fit))}
    return dc.read_book("book.csv"), market, models


@pytest.mark.long
def test_the_morning_report_has_the_figures_of_greeks():
    outputs = ["--workbook", "out.xlsx", "--measures", "all", "--by", "desk"]
    found = run_json("book", *INPUTS, "--models", "models.toml", *outputs)
    risk = dc.greeks(*in_python())
    assert_close(column(found["results"], "theta"), risk.theta, 1e-9)
    assert_close(column(found["quotes"], "quote01"), risk.net("quote01"), 1e-9)
    assert_close(column(found["strikes"], "correlation_point"), risk.net("correlation")[0] / 100)
    assert_close(column(found["names"], "jump_to_default"), risk.net("jump_to_default"), 1e-9)
    assert_close(
        column(found["groups"], "ir01"), [x.sum() for x in risk.net("ir01", "desk").values()]
    )
    sheets = openpyxl.load_workbook("out.xlsx")
    assert sheets.sheetnames[:3] == ["Total", "By desk", "Trades"]
    assert (sheets["Trades"]["A2"].value, sheets["Trades"]["A2"].data_type) == ("=T1", "s")
    mapped = run_json("book", *INPUTS, "--quotes", "quotes.csv", "--mapping", "tranche-loss")
    assert_close(column(mapped["results"], "pv"), risk.values.pv, 1e-9)
    assert (
        "like 'B1', are not on the index's" in run("book", *INPUTS, "--quotes", "quotes.csv").stderr
    )


@pytest.mark.long
def test_hedge_has_the_notionals_of_python_s():
    found = run_json("hedge", *INPUTS, "--models", "models.toml")
    assert_close(column(found["results"], "notional"), dc.hedge(*in_python()).notionals, 1e-9)
    chosen = ["--id", "B1", "--using", "5Y 0-100%"]
    assert "cannot offset all" in run("hedge", *INPUTS, "--models", "models.toml", *chosen).stderr


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        ("", [], "has no model"),
        ("ig = 0.3", [], "[ig]: must be a table, with one of"),
        ("[ig]\ncorrelation = 0.3\nmaping = 1", [], "[ig]: unknown key 'maping'"),
        ("[ig]\ncorrelation = 0.3\nengine = 'fast'", [], "engine is 'fast'"),
        ("[ig]\ncorrelation = 0.3\n[b]\nmapped_from = 'ig'", [], "must name a table of base corr"),
        (MODELS, ["--correlation", "0.3"], "give no other option"),
        (MODELS, ["--by", "book"], "has the tag 'book': its tags are 'model', 'desk'"),
        (MODELS, ["--measures", "all", "--no-risk"], "takes neither"),
        (MODELS, ["--workbook", "book.csv"], "is one of the input files"),
    ],
)
def test_bad_models_and_options_are_named(folder, models, options, message):
    (folder / "models.toml").write_text(models)
    assert message in run("book", *INPUTS, "--models", "models.toml", *options, status=2).stderr


@pytest.mark.long
def test_stress_has_the_figures_of_python_s(folder):
    (folder / "s.toml").write_text('["=calm"]\n[crash]\nproportion_pct = 50\ndefaults = ["A"]\n')
    shocks = ["--bp", "-10,25", "--scenarios", "s.toml", "--report", "out.html", "--by", "desk"]
    found = run_json("stress", *INPUTS, "--models", "models.toml", *shocks, "--workbook", "o.xlsx")
    expected = dc.stress(*in_python(), bp=[-10, 25], scenarios="s.toml")
    assert_close(column(found["results"], "pnl"), expected.total.ravel(), 1e-9)
    assert 'alt="P&amp;L of the book"' in (folder / "out.html").read_text()
    assert openpyxl.load_workbook("o.xlsx").sheetnames[:3] == ["Scenarios", "Grid", "By desk"]
    for shock, message in (([], "give some shocks"), (["--proportion", "50"], "like 50%")):
        assert message in run("stress", *INPUTS, "--correlation", "0.3", *shock, status=2).stderr
