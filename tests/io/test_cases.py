"""Small made-up files in real layouts, each of which could be read as a wrong number."""

import datetime as dt
import io
import json
import random
import re
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from support import DATE, FLAT, assert_within
from support.cli import column, run, run_json
from support.files import CASES, workbook

import diffcdo as dc

DAY = ["--date", DATE, "--rate", "3.5%"]
POOL = "name,notional,recovery,5Y\nA,10,.4,71\nB,20,.4,113\nC,15,.3,152\nD,10,.4,47\n"
ROWS = "maturity,tranche,upfront_pct,running_bp\n5Y,0-3,{},500\n5Y,3-6,0,{}\n5Y,6-9,,120\n"


@pytest.fixture(autouse=True)
def among_the_cases(monkeypatch):
    monkeypatch.chdir(CASES)


@pytest.fixture
def check(tmp_path):
    """`diffcdo check` on a case with its options, or on a file's text: rows, and all messages."""

    def check(given, options="", status=0):
        if "\n" in given:
            (tmp_path / "in.csv").write_text(given, "utf-8")
        file = [tmp_path / "in.csv"] if "\n" in given else given.split()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = run("check", *file, *options.split(), "--json", status=status)
        said = "\n".join([result.stderr, *(str(each.message) for each in caught)]).strip()
        return None if status else json.loads(result.stdout)["rows"], said

    return check


REFUSED = {
    "upfront-missing.csv": r"row 2: column 'upfront_pct' is '#N/A'",
    ROWS.format("-", 250): r"row 2: column 'upfront_pct' is '-'",
    ROWS.format("30", 250).replace("upfront_pct", "Fee"): r"unknown column 'Fee' has numbers",
    "Tenor,0-3 running,0-3 upfront (%)\n5Y,500,n/a\n": r"'0-3 upfront \(%\)' is 'n/a'",
    "Tenor,Tranche,Price,Coupon\n5Y,0-15,,500\n": r"column 'Price' is empty",
    "prices-as-upfronts.csv": r"row 4: .* looks like a price",
    "equity-bare.csv": r"'0-3' is '30.1'.* --quote-coupon",
    "equity-in-percent.csv": r"'12.5%'.* --quote-coupon",
    "Tenor,Tranche,Mid\n5Y,0-3,30\n5Y,3-7,-1.5\n5Y,7-10,122\n": r"row 2.* --quote-coupon",
    "hy-upfronts.csv --quote-coupon 100bp": r"--quote-coupon would not be used",
    "spread-bid-ask.csv --quote-coupon 100bp": r"no upfront, so --quote-coupon would not",
    "hy-prices.csv --index-coupon 100bp": r"--index-coupon would not be used",
    "ig-pool.csv --where ccy=USD": r"--where names the heading 'ccy', but no file has it",
    "Tenor,Tranche,Bid (bp)\n5Y,0-3,900\n": r"needs both its bid and its ask",
    "Tenor,Tranche,Quoted spread\n5Y,Index,58\n": r"--index-coupon",
    "Tenor,Tranche,Price,Upfront %,Coupon\n5Y,0-3,60,45,500\n": r"makes a price of 55",
    "total-last.csv": r"row 7 \(Portfolio total\): adds up",
    "total-first.csv": r"row 2 \(Total\): adds up",
    "average-row.csv": r"row 5 \(Average\): is the average",
    POOL + "Gesamt,55,,\n": r"row 6 \(Gesamt\): adds up",
    POOL + "Moyenne,13.75,.375,95.75\n": r"row 6 \(Moyenne\): is the average",
    POOL + "Weighted avg,,,104\n": r"row 6 \(Weighted avg\): is the average",
    POOL.replace("C,", "Banks total,30,.4,90\nC,"): r"row 4 \(Banks total\): adds up",
    "stale-formula.xlsx": r"'=Inputs!\$A\$1'.* formulas are worked out",
    f"rate-as-discount.csv --date {DATE}": r"a rate of 335%",
    "same-name-twice.csv": r"'FORD MOTOR' is also written 'Ford Motor', in row 2",
    "same-name-in-rows.csv": r"'FORD' is also written 'Ford'",
    "name,recovery,5Y\nSociété A,.4,70\nSocie\u0301te\u0301  A,.4,80\n": r"is also written",
    "bare-matrix.csv": r"numbers for names",
    "two-currencies.csv --date 2014-04-15": r"'EUR', 'USD': choose with --currency, or --where",
    "three-tables.xlsx": r"several tables.* --cells",
    "name,recovery,tenor,spread\nA,.4,12,50\nA,.4,36,80\n": r"may not be years",
}


@pytest.mark.parametrize("given", REFUSED, ids=lambda given: given[:30])
def test_what_cannot_be_right_is_refused(check, given):
    assert re.search(REFUSED[given], check(given, status=2)[1])


DOUBTED = {
    "distressed-in-percent.csv": r"--unit spread=%",
    "mixed-units.csv": r"row 2 \(A\): column '3Y' is '0.45'",
    "mixed-recoveries.csv": r"row 3 \(B\): column 'Recovery \(%\)' is '0.4'",
    "mixed-strikes.csv": r"row 2: column 'detach_pct' is '0.03'",
    "hazards-in-percent.csv": r"column 'hazard'.* --unit hazard=%",
    f"fraction-in-percent.csv --date {DATE}": r"no rate is above 0.035%",
    "junior-below-senior.csv": r"row 3: .* below that of 6-9%",
    ROWS.format(0.3, 250): r"no upfront is above 1%",
    ROWS.format(30, 250).replace("500", "5"): r"row 2: column 'running_bp' is '5'",
    "Tenor,Tranche,Upfront %,Coupon\n5Y,0-15,45,500\n5Y,15-25,92,500\n": r"prices are not mixed",
    POOL.replace("113", "11300"): r"row 3 \(B\): column '5Y' is '11300'",
    POOL.replace("B,20", "B,2000"): r"row 3 \(B\): column 'notional'",
    "name,recovery,tenor,spread_bp\nA,.4,3Y,80\nA,.4,5Y,1.1\n": r"row 3 \(A\).* the tenor before",
    POOL.replace("notional", "Size"): r"If 'Size' holds the notional",
    POOL + "Average,10,.4,90\n": r"is it a summary\?",
    "zero-month.csv --date 2026-01-12": r"the 0M contract has ended",
    "two-currencies.csv --date 2014-04-15 --where currency=EUR": r"is in EUR.* --currency",
    "ig-pool.csv --unit rate=%": r"--unit rate=% is not used",
}


@pytest.mark.parametrize("given", DOUBTED, ids=lambda given: given[:30])
def test_what_is_far_off_gets_a_warning_that_names_it(check, given):
    assert re.search(DOUBTED[given], check(given)[1])


HY = [[0, 15, 49.5, 500], [15, 25, 8, 500], [25, 35, -7.5, 500]]
EQUITY = [[0, 3, 12.5, 500], [3, 6, 0, 520], [6, 9, 0, 270]]
READ = {
    "points-upfront.csv": [[0, 3, 30.1, 100], [3, 7, 5.9, 100]],
    "hy-prices.csv": HY,
    "hy-upfronts.csv --quote-coupon 500bp": HY,
    "upfront-bid-ask.csv": [[*row, width] for row, width in zip(HY, (100, 100, 50), strict=True)],
    "Tenor,Tranche,Bid Px,Offer Px,Coupon\n5Y,Equity 0-15%,50,51,500\n": [[*HY[0], 100]],
    "Tenor,0-15 price,15-25 price,25-35 price,Coupon\n5Y,50.5,92,107.5,500\n": HY,
    "spread-bid-ask.csv": [[0, 15, 0, 1930, 60], [15, 25, 0, 675, 30]],
    "equity-in-percent.csv --quote-coupon 500bp": EQUITY,
    "equity-as-upfront.csv --quote-coupon 500bp": EQUITY,
    "Tenor,Tranche,Quote,Coupon\n5Y,0-3,12.5%,500\n5Y,3-6,520,\n5Y,6-9,270,\n": EQUITY,
    "Tenor,Tranche,Upfront %,Spread,Coupon\n5Y,0-3,12.5,880,500\n": EQUITY[:1],
    "Tenor,Tranche,Spread,Coupon\n5Y,0-100,58,100\n": [[0, 100, 0, 58, 100]],
    "Tenor,3-6,Index\n5Y,520,58\n": [EQUITY[1], [0, 100, 0, 58]],
    "equity-bare.csv --quote-coupon 100bp": [
        *([0, 3, 30.1, 100], [3, 7, 0, 231], [7, 10, 0, 122], [0, 100, 0, 58])
    ],
    "labelled-tranches.csv --as-of 2025-03-04 --quote-coupon 100bp --unit upfront=%": [
        *([0, 3, 29.9, 100], [3, 7, 0, 229], [0, 100, 0, 57])
    ],
    "names-across.csv --recovery 40%": [
        *([1, 40, 20, 40, 62], [1, 40, 35, 60, 90], [1, 40, 50, 85, 120])
    ],
    ",3M,Beta\nRecovery,.4,.3\n5Y,62,90\n": [[1, 40, 62], [1, 30, 90]],
    "tenors-in-years.csv": [[1, 40, 50, 80, 110]],
    "name,recovery,1,3,5\nAlpha,.4,50,80,110\n": [[1, 40, 50, 80, 110]],
    "name,recovery,5Y\n-,-,-\nAlpha,.4,50\n": [[1, 40, 50]],
    f"zero-month.csv --date {DATE}": [[1, 40, 25, 30, 90], [1, 40, 40, 45, 120]],
    "three-tables.xlsx --cells A4:C6": [[1, 40, 50], [1, 40, 80]],
    "three-tables.xlsx#Sheet!A4:C6": [[1, 40, 50], [1, 40, 80]],
    "base-correlations.csv": [[15, 0.45], [25, 0.51], [35, 0.57]],
    "Tenor,Tranche,Base corr %\n7Y,0-3,50\n5Y,3-7,55\n5Y,0-3,45\n5Y,7-100,\n": [
        *([3, 0.45], [7, 0.55], [3, 0.5], [7, 0.5])
    ],
}


@pytest.mark.parametrize("given", READ, ids=lambda given: given[:30])
def test_a_published_layout_is_read_in_silence(check, given):
    rows, said = check(given)
    assert ([list(row.values())[1:] for row in rows], said) == (READ[given], "")


def test_curves_are_read_by_code_currency_and_range(check):
    day = "--date 2014-04-15"
    spelt = Path("instrument-codes.csv").read_text().replace(",M,", ",deposit,")
    assert check("instrument-codes.csv", day) == check(spelt.replace(",S,", ",swap,"), day)
    dollars = check("term,par_rate_pct,instrument\n1Y,0.55,deposit\n5Y,1.7,swap\n", day)
    assert check("two-currencies.csv --where currency=USD", day) == dollars
    assert check("two-currencies.csv --currency USD", day) == dollars
    assert len(check("three-tables.xlsx#E1:F6", day)[0]) == 5
    assert "row 3" in check("term,zero_rate_pct\n1Y,3.5\n2Y,0.034\n5Y,3.3\n", day)[1]


def test_day_numbers_count_from_the_workbook_s_own_epoch(tmp_path):
    book = openpyxl.Workbook()
    book.epoch = dt.datetime(1904, 1, 1)
    for row in (["date", "df"], [(dt.date(2030, 11, 19) - dt.date(1904, 1, 1)).days, 0.85]):
        book.active.append(row)
    book.save(tmp_path / "curve.xlsx")
    assert dc.read_discount_curve(tmp_path / "curve.xlsx", date=DATE).times == (1826 / 365,)


def test_a_formula_s_stored_result_is_trusted_unless_the_workbook_doubts_it(tmp_path):
    def recoveries(result, flag):
        with (
            zipfile.ZipFile(io.BytesIO(workbook([["name", "rr", "5Y"], ["A", "=0", 70]]))) as old,
            zipfile.ZipFile(tmp_path / "in.xlsx", "w") as new,
        ):
            for name in old.namelist():
                text = re.sub("<v ?/>|<v></v>", f"<v>{result}</v>", old.read(name).decode())
                new.writestr(name, text.replace('fullCalcOnLoad="1"', flag))
        return dc.read_cds_quotes(tmp_path / "in.xlsx", date=DATE).recoveries.tolist()

    assert recoveries(0, "") == [0]
    with pytest.warns(UserWarning, match="may be out of date"):
        assert recoveries(0.4, 'fullCalcOnLoad="1"') == [0.4]


def test_one_change_to_a_good_file_reads_the_same_or_is_named(check):
    rng, changed = random.Random(0), 0

    def text(rows):
        return "".join(",".join(map(str, row)) + "\n" for row in rows)

    for _ in range(100):
        sizes = [rng.randrange(2, 9) * 10**6 for _ in range(8)]
        levels = [round(rng.uniform(45, 300), 2) for _ in range(8)]
        pool = [["name", "notional", "recovery_pct", "3Y", "5Y"]]
        pool += [[f"N{k}", sizes[k], 40, x, round(1.3 * x, 2)] for k, x in enumerate(levels)]
        quotes = [["maturity", "attach_pct", "detach_pct", "upfront_pct", "running_bp"]]
        quotes += [
            ["5Y", 0, 3, rng.randrange(20, 60), 500],
            ["5Y", 3, 7, rng.randrange(3, 15), 100],
        ]
        quotes += [
            ["5Y", 7, 10, 0, rng.randrange(90, 160)],
            ["5Y", 10, 15, 0, rng.randrange(40, 80)],
        ]
        rows = rng.choice([pool, quotes])
        good, said = check(text(rows))
        assert not said
        row, k = rng.randrange(1, len(rows)), rng.randrange(1 + 2 * (rows is quotes), 5)
        change, factor = rng.choice(["unit", "heading", "gap", "row"]), rng.choice([100, 0.01])
        if change == "unit" and rows[0][k] != "notional":
            for each in rows[1:]:
                each[k] = round(factor * each[k], 6)
        elif change == "heading":
            rows[0][k] = rng.choice([rows[0][k].upper(), rows[0][k][1:], "Value", "X 1"])
        elif change == "gap" and not rows[0][k].endswith("Y"):  # a name may lack a tenor
            rows[row][k] = rng.choice(["#N/A", "n/a", "NaN", "#REF!"])
        elif change == "row" and rows is pool and rng.random() < 0.7:
            figure = rng.choice([np.mean, np.sum])
            summary = [round(figure([x[j] for x in rows[1:]]), 2) for j in (1, 3, 4)]
            label = rng.choice(["Total", "CDX", "Summe", "All names"])
            rows.insert(rng.choice([1, 9]), [label, summary[0], 40, *summary[1:]])
        elif change == "row":
            rows.append([rows[row][0].lower(), *rows[row][1:]])
        try:
            found, said = check(text(rows), "--holds " + ("pool" if rows is pool else "quotes"))
        except AssertionError:
            found, said = check(text(rows), "--holds " + ("pool" if rows is pool else "quotes"), 2)
        assert found == good or re.search(r"in\.csv.*(column|row \d|quoted twice)", said), rows
        changed += found != good
    assert changed > 50


def test_an_option_and_a_trade_file_are_doubted_alike(tmp_path):
    base = {"attach_pct": 0, "detach_pct": 3, "coupon_bp": 100, "upfront_pct": 0}

    def from_file(**terms):
        lines = "\n".join(f"{key} = {value}" for key, value in (base | terms).items())
        text = f'[[trades]]\npool = "A"\nmaturity = "5Y"\n{lines}\n[pools.A]\nmembers = ["Name 00"]'
        (tmp_path / "trade.toml").write_text(text)
        dc.read_trade(tmp_path / "trade.toml")

    def from_options(*options):  # a seller that is not there ends it before any work
        terms = ["--maturity", "5Y", "--correlation", 0.3, "--seller", "?", *options]
        return run("price", "ig-pool.csv", *DAY, *terms, status=2).stderr

    for terms, options, doubt in (
        ({"attach_pct": 0.15, "detach_pct": 1}, ["--tranches", "0.15-1"], "is read as 1%"),
        ({"coupon_bp": 0.01}, ["--tranches", "0-3", "--coupon-bp", 0.01], "unusually small"),
    ):
        with pytest.warns(UserWarning, match=doubt):
            from_file(**terms)
        with pytest.warns(UserWarning, match=doubt):
            from_options(*options)
    with pytest.raises(dc.InputError, match="looks like a price"):
        from_file(upfront_pct=101.5)
    assert "looks like a price" in from_options("--tranches", "0-3", "--upfront-pct", 101.5)
    with pytest.raises(dc.InputError, match=r"correlation is 0\.999999, but .* to 0\.9999"):
        dc.GaussianCopula(0.999999)


def test_an_index_s_quoted_spread_becomes_the_standard_converter_s_upfront(tmp_path):
    (path := tmp_path / "in.csv").write_text("Tenor,Tranche,Spread,Coupon\n5Y,0-100,330,500\n")
    market = dc.read_market("hy-pool.csv", FLAT, date=DATE)
    quotes = dc.read_tranche_quotes(path, dc.Pool(market.names), market=market)
    upfront = dc.spread_to_upfront(0.033, "5Y", FLAT, coupon=0.05, recovery=0.3, date=DATE)
    assert_within([quotes.running, quotes.upfront], [[0.05], [upfront]])
    with pytest.raises(dc.InputError, match="needs a `market`"):
        dc.read_tranche_quotes(path, quotes.pool)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:in the fit of.*there is no quote for")
def test_fits_to_the_cases_give_their_known_correlations():
    def fitted(*arguments):
        rows = run_json("calibrate", *arguments)["quotes"]
        return [row["base_correlation"] for row in rows if row["fitted"]]

    found = fitted("hy-pool.csv", "hy-prices.csv", *DAY)
    assert_within(found, [0.37751, 0.42154, 0.46920], atol=5e-6)
    found = fitted("ig-pool.csv", "equity-in-percent.csv", *DAY, "--quote-coupon", "500bp")
    assert_within(found[0], 0.62293, atol=5e-6)
    old = ["ig-pool.csv", "index-5y-in-2008.csv", "--date", "2008-01-31", "--rate", "4%"]
    assert_within(fitted(*old, "--series", "iTraxx.Europe.8")[0], 0.35901, atol=5e-6)
    with pytest.warns(UserWarning, match="5Y ends on 2013-03-20.* --series"):
        assert "2013-03-20" in run("calibrate", *old).stdout


@pytest.mark.long
def test_a_vendor_s_base_correlations_price_by_model():
    terms = ["--maturity", "5Y", "--tranches", "15-25", "--model", "base-correlations.csv"]
    rows = run_json("price", "hy-pool.csv", *DAY, *terms)["results"]
    market = dc.read_market("hy-pool.csv", dc.DiscountCurve.flat(0.035), date=DATE)
    model = dc.BaseCorrelation([0.15, 0.25, 0.35], "5Y", [0.45, 0.51, 0.57])
    expected = dc.price(dc.Tranche(dc.Pool(market.names), 0.15, 0.25, "5Y"), market, model)
    assert_within(column(rows, "pv"), expected.pv, rtol=1e-10)
    assert rows[0]["maturity_date"] == "2030-12-20"
    assert repr(dc.read_base_correlations("base-correlations.csv")) == repr(model)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*(is|are) not used")
def test_a_day_of_ig45_calibrates_as_its_files_were_saved(reference_data):
    days = reference_data / "cdx-ig45-nine-days"
    files = [reference_data / "as-saved" / "ig45-nine-days.csv", days / "quotes.csv"]
    options = (
        "--date 2025-11-19 --as-of 2024-11-19 --series CDX.NA.IG.45 --currency USD --unit rate=% "
        "--column recovery= --recovery 40% --quote-coupon 100bp --unit upfront=%"
    )
    rows = run_json("calibrate", *files, "--curve", days / "ois.csv", *options.split())["quotes"]
    equity = next(row for row in rows if row["maturity_date"] == "2030-12-20")
    assert (equity["upfront_pct"], len(rows)) == (30.086765, 36)
    assert 0.5 < equity["base_correlation"] < 0.6
