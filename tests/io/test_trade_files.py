"""TOML trade files, in Python and on the command line."""

import json
import re

import jax
import numpy as np
import pytest
from support import ROOT, assert_within
from support.cli import DAY, POOL, column, in_python, run, run_json

import diffcdo as dc

MANUAL = (ROOT / "docs" / "files.md").read_text()
EXAMPLE, BOOK, *_ = re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL)


@pytest.fixture
def written(tmp_path):
    def write(old="", new="", text=EXAMPLE):
        assert old in text
        (tmp_path / "trade.toml").write_text(text.replace(old, new, 1))
        return tmp_path / "trade.toml"

    return write


def test_the_manual_s_file_is_the_structure_that_it_describes(written):
    a, b = (dc.Pool([f"Stand-in {k}" for k in ks]) for ks in ((1, 2, 3), (3, 4)))
    pool = dc.Pool([dc.Layer(a, 0.1, 0.4), dc.Trigger(b, 1), "Stand-in 4"], [2, 1, 1])
    expected = dc.Tranche(pool, [0.1], [0.3], ["5Y"], coupon=0.01)
    assert jax.tree.all(jax.tree.map(np.array_equal, dc.read_trade(written()), expected))


def test_the_command_line_gives_python_s_counterparty_risk(written):
    path, seller = written('"5Y"', '"6M"\nfixed_recovery = 0.4'), "Stand-in 5"
    options = ["price", POOL, *DAY, "--trade", path, "--correlation", "0.3", "--seller", seller]
    rows = run_json(*options)["results"]
    found = dc.counterparty_risk(
        dc.read_trade(path), in_python()[1], dc.GaussianCopula(0.3), seller
    )
    assert rows[0]["engine"] == "exact"
    assert_within(column(rows, "pv"), found.risk_free.pv, rtol=1e-13)
    assert_within(column(rows, "adjustment"), found.adjustment, rtol=1e-13)
    assert "If Stand-in 5 may default" in run(*options).stdout
    assert "holds all the terms" in run(*options, "--maturity", "3Y", status=2).stderr


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("coupon_bp", "coupon", "trade 1: unknown key 'coupon'"),
        ("coupon_bp = 100", 'coupon_bp = "100bp"', "coupon_bp is '100bp', but must be a finite"),
        ("coupon_bp = 100", "coupon_bp = nan", "coupon_bp is nan"),
        ('maturity = "5Y"', "", "trade 1: 'maturity' is missing"),
        ('"5Y"', "5", "trade 1: maturity"),
        ('"5Y"', '["5Y", "7Y"]', "trade 1: maturity"),
        ("detach_pct = 30", "detach_pct = 3", "are 10 and 3, but must rise"),
        ("10\ndetach_pct = 30", "0.001\ndetach_pct = 0.003", "are in percent"),
        ('pool = "A"', 'pool = "C"', "member 1: there is no pool 'C'"),
        ('"Stand-in 1"', '{ pool = "super", attach_pct = 0, detach_pct = 9 }', "holds itself"),
        ("[2, 1, 1]", "[2, -1, 1]", r"pool 'super': notionals\[1\] is -1"),
        ("[2, 1, 1]", "[2, 1]", r"notionals has shape \(2,\)"),
        ("n = 1", "n = 1.5", "member 2: n is 1.5"),
        ("[pools.A]", '[pools.C]\nmembers = ["X"]\n[pools.A]', "no trade refers to the pool 'C'"),
        ("detach_pct = 40", 'detach_pct = "0.5%"', "are 10 and 0.5, but must rise"),
        ("[[trades]]", "[[trades]", "is not valid TOML"),
        ("[[trades]]", "[trades]", r"must be a list of one or more \[\[trades\]\] tables"),
    ],
)
def test_a_bad_file_is_refused_with_the_place(written, old, new, message):
    with pytest.raises(dc.InputError, match=f"trade.toml: .*{message}"):
        dc.read_trade(written(old, new))


def test_the_manual_s_book_holds_the_trades_that_it_describes(written):
    pool = dc.Pool([f"Stand-in {k}" for k in (1, 2, 3)])
    trades = {
        "mezzanine": dc.Tranche(pool, 0.1, 0.3, "2030-12-20", notional=-1e6),
        "hedge": dc.Cds("Stand-in 2", "2030-12-20", coupon=0.01),
        "index": dc.CdsIndex(pool, "2028-12-20"),
    }
    assert jax.tree.all(
        jax.tree.map(np.array_equal, dc.read_book(written(text=BOOK)), dc.Book(trades))
    )


@pytest.mark.parametrize(
    ("old", "new", "bad", "message"),
    [
        ("coupon_bp", "coupon", ["hedge"], "unknown key 'coupon'"),
        ('id = "hedge"\nname = "Stand-in 2"', "name = 2", ["trade 2"], "the name of one credit"),
        ('index = "A"', "", ["index"], "it needs a 'pool', or the 'name' of a CDS"),
        ('index = "A"', 'index = "B"', ["index"], "there is no pool 'B'"),
        ('"hedge"', '"index"', ["index"], "2 trades have this id"),
        ('"Stand-in 3"', '"Stand-in 1"', ["mezzanine", "index"], "pool 'A': duplicate name"),
    ],
)
def test_a_fault_in_a_book_leaves_out_only_its_own_trades(written, old, new, bad, message):
    book = dc.read_book(written(old, new, BOOK))
    assert list(book.errors) == bad
    assert all("trade.toml" in text and message in text for text in book.errors.values())
    assert book.ids
    assert not set(book.ids) & set(bad)


@pytest.mark.long
def test_the_command_prices_a_book_s_good_trades_and_names_the_bad_one(written, tmp_path):
    path = written('index = "A"', 'name = "Nobody"', BOOK)
    options = ["book", POOL, path, *DAY, "--correlation", "0.3"]
    ran = run(*options, "--json", status=2)
    record, book = json.loads(ran.stdout), dc.read_book(path)
    with pytest.warns(UserWarning, match="left out of the book: 'index'"):
        result = dc.price_book(book, in_python()[1], dc.GaussianCopula(0.3))
    assert "1 of 3 trades could not be priced:\n  index: the market has no curve" in ran.stderr
    assert [column(record[key], "id").tolist() for key in ("results", "errors")] == [
        ["mezzanine", "hedge"],
        ["index"],
    ]
    np.testing.assert_array_equal(column(record["results"], "pv"), result.values.pv)
    assert_within(column(record["names"], "cs01"), np.sum(result.net_cs01, 1), rtol=1e-7)
    assert record["total"]["cs01"] == pytest.approx(np.sum(result.cs01))
    np.testing.assert_array_equal(dc.tabulate(result, book).to_frame()["pv"], result.values.pv)
    assert len(dc.tabulate(result).to_frame()) == len(record["names"])
    shown = run(*options, "--csv", tmp_path / "book.csv", status=2).stdout
    assert "The whole book, without the 1 left out" in shown
    assert len((tmp_path / "book.csv").read_text().splitlines()) == 3
