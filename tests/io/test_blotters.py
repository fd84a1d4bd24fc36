"""Books from tables, against the same trades built in Python."""

import datetime as dt
import io
import re

import jax
import numpy as np
import pandas as pd
import pytest
from support import ROOT
from support.cli import run_json
from support.files import workbook

import diffcdo as dc

POOL, END = dc.Pool(["A", "B", "C"], [3, 1, 1]), "2030-12-20"
EVERY_KIND = """\
id,pool,index,name,attach_pct,detach_pct,n,start,maturity,expiry,side,strike_bp,volatility_pct,\
coupon_bp,upfront_pct,upfront_amount,notional,fixed_recovery,desk,Model
spot,ig.csv,,,3,7,,,2030-12-20,,,,,100,12.5,,-1e7,,NA,ig
forward,ig.csv,,,0,0.5%,,2027-12-20,2030-12-20,,,,,500,,250000,1e6,0.2,EU,
basket,even,,,,,2,,2030-12-20,,,,,0,,,5e6,,,
cds,,,B,,,,,2030-12-20,,,,,100,,-1500,2e6,,,
index,,ig.csv,,,,,,2030-12-20,,,,,100,,,3e7,,,
option,,ig.csv,,,,,,2030-12-20,2026-03-18,Payer,60,45,100,,,1e8,,,
"""
CLEAN = """\
id,kind,pool,tranche,maturity,direction,notional,coupon_bp,desk
1,tranche,ig.csv,3-7%,2030-12-20,sell,10000000,100,flow
2,index,ig.csv,,2030-12-20,buy,2500000,100,flow
3,cds,B,,2030-06-01,buy,500000,500,exotics
"""
TRADES = {
    "1": dc.Tranche(POOL, 0.03, 0.07, END, coupon=0.01, notional=-1e7),
    "2": dc.CdsIndex(POOL, END, coupon=0.01, notional=2.5e6),
    "3": dc.Cds("B", "2030-06-01", coupon=0.05, notional=5e5),
}


@pytest.fixture
def write(tmp_path):
    def written(content, name="book.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    written("name,notional\nA,3\nB,1\nC,1\n", "ig.csv")
    return written


def assert_holds(book, trades):
    assert (book.errors, book.ids) == ({}, tuple(trades))
    assert jax.tree.all(jax.tree.map(np.array_equal, book.trades, tuple(trades.values())))


def changed(old, new, text=CLEAN):
    assert old in text
    return text.replace(old, new, 1)


def test_every_kind_of_trade_from_a_file_and_from_a_frame(write):
    even = dc.Pool(["A", "B", "C"])
    forward = {"start": "2027-12-20", "coupon": 0.05, "notional": 1e6, "fixed_recovery": 0.2}
    option = {"coupon": 0.01, "strike_spread": 0.006, "volatility": 0.45, "notional": 1e8}
    trades = {
        "spot": dc.Tranche(POOL, 0.03, 0.07, END, coupon=0.01, upfront=0.125, notional=-1e7),
        "forward": dc.Tranche(POOL, 0, 0.005, END, upfront_amount=25e4, **forward),
        "basket": dc.NthToDefault(even, 2, END, notional=5e6),
        "cds": dc.Cds("B", END, coupon=0.01, upfront_amount=-1500, notional=2e6),
        "index": dc.CdsIndex(POOL, END, coupon=0.01, notional=3e7),
        "option": dc.IndexOption(POOL, "2026-03-18", END, **option),
    }
    assert_holds(book := dc.read_book(write(EVERY_KIND), pools={"even": even}), trades)
    assert [*book.tags.values()][:3] == [{"desk": "NA", "model": "ig"}, {"desk": "EU"}, {}]
    frame = pd.read_csv(io.StringIO(EVERY_KIND), index_col="id", parse_dates=["maturity", "start"])
    pools = {"even": pd.DataFrame({"name": even.names}), "ig.csv": POOL}
    assert_holds(dc.read_book(frame, pools=pools), trades)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        """Positions at the close

Trade ID;Product;Underlying;Tranche;Maturity Date;Buy/Sell;Notional (USD);Coupon;desk
1;Index Tranche;ig.csv;Mezz 3-7;20.12.2030;S;10.000.000;1,00%;flow
2;CDS Index;ig.csv;-;20.12.2030;B;2.500.000;1,00%;flow
Flow total;;;;;;12.500.000;;
3;Single-name;B;n/a;01.06.2030;Buy protection;500.000;5,00%;exotics
;;Total;;;;13.000.000
""",
        """id,type,reference,attach,detach,maturity,side,Notional ($mm),coupon,desk
1,Tranche,ig.csv,0.03,0.07,20-Dec-30,Sold,(10),100,flow
2,Index,ig.csv,,,47837,Bought,2.5,100,flow
3,CDS,B,,,"June 1, 2030",Long protection,500k,500,exotics
""",
    ],
    ids=["clean", "european", "millions"],
)
def test_a_blotter_as_desks_write_it(write, text):
    assert_holds(book := dc.read_book(write(text)), TRADES)
    assert [tags["desk"] for tags in book.tags.values()] == ["flow", "flow", "exotics"]


def test_a_workbook_names_a_sheet_as_a_pool(write):
    write(workbook([["name", "weight"], ["A", 3], ["B", 1], ["C", 1]], sheets=["Old"]), "p.xlsx")
    rows = [
        ["id", "pool", "attach", "detach", "maturity", "notional", "coupon"],
        [1, "p.xlsx#Sheet", 0.03, 0.07, dt.date(2030, 12, 20), -1e7, 0.01],
    ]
    path = write(workbook(rows, dict.fromkeys(["C2", "D2", "G2"], "0.0%")), "book.xlsx")
    assert_holds(dc.read_book(f"{path}#Sheet"), {"1": TRADES["1"]})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ig.csv", "hy.csv", "row 2: pool 'hy.csv': .*cannot be read"),
        ("ig.csv", "IG45", "there is no pool 'IG45'"),
        ("3-7%", "7-Mar", "may take 3-7 for a date"),
        ("3-7%", "7-3%", "are 7 and 3, but must rise"),
        ("3-7%", "0.03-0.07", "strikes are in percent"),
        ("3-7%", "", "a tranche needs its 'attach', 'detach'"),
        ("1,tranche", "1,index", "column 'tranche' is '3-7%', but an index has no such term"),
        ("1,tranche", "1,forward tranche", "needs its 'start'"),
        ("1,tranche", "1,bond", "column 'kind' is 'bond', but must be one of"),
        ("2030-12-20", "soon", "column 'maturity' is 'soon'"),
        ("2030-12-20", "01/02/2030", "day-first or month-first"),
        ("sell", "long", "must be buy or sell"),
        ("sell", "", "does not say whether it is bought or sold"),
        ("sell,", "buy,-", "with a negative notional"),
        ("10000000", "", "column 'notional' is empty"),
        ("10000000", "10m", "a thousand or a million"),
        ("10000000", "10,000,000", "which has no heading"),
        (",100,", ",#N/A,", "the term is unknown"),
        (",100,", ",lots,", "column 'coupon_bp' is 'lots', but must be a number"),
        (",100,", ",-100,", "but must be 0, or from 1"),
    ],
)
def test_a_bad_row_leaves_the_others(write, old, new, message):
    book = dc.read_book(write(changed(old, new)))
    assert (list(book.errors), book.ids) == (["1"], ("2", "3"))
    assert re.search(f"book.csv.*{message}", book.errors["1"])


@pytest.mark.parametrize(
    ("old", "new", "field"),
    [
        ("coupon_bp", "copuon_bp", "coupon"),
        ("coupon_bp", "Deal spread (bp)", "coupon"),
        ("direction", "Way", "direction"),
        ("notional", "notinal", "notional"),
    ],
)
def test_a_term_does_not_become_a_tag(write, old, new, field):
    path = write(changed(old, new))
    with pytest.raises(dc.InputError, match=f"may hold the {field}"):
        dc.read_book(path)
    assert_holds(dc.read_book(path, options=dc.ReadOptions(columns={field: new})), TRADES)


def test_options_choose_rows_and_tags(write):
    path = write(changed("desk", "Strat"))
    options = dc.ReadOptions(columns={"start": None}, where={"Strat": "flow"}, ignore=["2"])
    assert dc.read_book(path, options=options).tags == {"1": {"Strat": "flow"}}


def test_what_could_be_read_two_ways_is_not_guessed(write):
    book = dc.read_book(write(changed("strike_bp", "Strike", EVERY_KIND)))
    assert "a spread or a price" in book.errors["option"]
    text = "pool,tranche,maturity,side,notional,upfront_amount\nig.csv,0-3,2030-12-20,sell,9,3\n"
    with pytest.warns(UserWarning, match="One that was received must be negative"):
        dc.read_book(write(text))
    with pytest.warns(UserWarning, match="row 2.*column 'coupon_bp' is .* so is taken as 0"):
        dc.read_book(write(changed(",100,", ",,")))
    book = dc.read_book(write(changed("0-3", "", text.replace("sell", "buy"))))
    assert "If it is an index, say so" in book.errors["trade 1"]


def test_a_pool_s_file_needs_a_date_only_if_its_names_change(write):
    days = ("2025-11-19", "2025-11-20")
    rows = [f"{day},{name}\n" for day in days for name in ("A,3", "B,1", "C,1")]
    write("date,name,notional\n" + "".join(rows), "ig.csv")
    assert_holds(dc.read_book(path := write(CLEAN)), TRADES)
    write("date,name,notional\n" + "".join(rows[:-1]), "ig.csv")
    assert "has 2 dates: choose from" in dc.read_book(path).errors["1"]
    assert_holds(dc.read_book(path, options=dc.ReadOptions(as_of=days[0])), TRADES)


def test_toml_takes_tags_pool_files_and_amounts(write):
    text = """
        [[trades]]
        id = "a"
        index = "ig.csv"
        maturity = "5Y"
        notional = 100
        upfront_amount = -2
        tags = {desk = "flow", model = "ig"}
        [[trades]]
        id = "b"
        index = "IG"
        maturity = "5Y"
        [pools.IG]
        file = "ig.csv"
        series = "CDX.NA.IG.44"
    """
    book = dc.read_book(write(text, "book.txt"), series="CDX.NA.IG.45")
    first = dc.CdsIndex(POOL, "5Y", notional=100, upfront_amount=-2, series="CDX.NA.IG.45")
    assert_holds(book, {"a": first, "b": dc.CdsIndex(POOL, "5Y", series="CDX.NA.IG.44")})
    assert book.tags == {"a": {"desk": "flow", "model": "ig"}, "b": {}}


def test_check_shows_how_a_blotter_is_read():
    found = run_json("check", ROOT / "docs" / "example" / "book.csv")
    assert found["holds"] == "book"
    assert [row["notional"] for row in found["rows"]] == [-1e7, 3e7, 2e6]
    assert "The tags are 'desk'." in found["notes"]
