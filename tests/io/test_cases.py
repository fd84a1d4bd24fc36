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
    POOL + "Weighted avg,,,104\n": r"row 6 \(Weighted avg\): is the average",
    "settlement-prices.csv --recovery 40%": r"'EOD Price' holds prices.* --quoted-as price",
    "price-in-heading.csv": r"'5Y Price' holds prices.* --quoted-as price",
    "price-in-heading.csv --column 5Y=3": r"seems to hold prices.* --quoted-as",
    "name,recovery,5Y PUF\nA,.4,21\n": r"'5Y PUF' holds upfronts",
    "hy-bid-ask-prices.csv": r"row 2: column 'bid' is '55'.* may be prices",
    "Tenor,15-25,25-35\n5Y,99.75,112\n": r"may be prices",
    "Tenor,Tranche,Mid,Coupon\n5Y,0-15,45,500\n5Y,15-25,18,500\n": r"may be prices, upfronts",
    ROWS.format("30pc", 250).replace("upfront_pct", "Fee"): r"unknown column 'Fee' has numbers",
    "Tenor,Tranche,Upfrt Bid,running_bp\n5Y,0-3,30,100\n": r"unknown column 'Upfrt Bid'",
    "Tenor,Tranche,Quote,Running\n5Y,0-3,30,100\n": r"'Quote' is '30', which is not the running",
    "Tenor,Tranche,Bid,Ask,Running\n5Y,0-15,55,56,500\n": r"'Bid' is '55', which is not the",
    "name,LGD,5Y PD,Horizon\nA,.45,0.01,3Y\n": r"needs one horizon.* '3Y', '5Y'",
    "tranches-by-tenor.csv": r"'41.2'.* --quote-coupon",
    f"forward-rates.csv --date {DATE}": r"forward rates, which are not read",
    f"rates-across.csv --date {DATE}": r"--instrument ois, swap, deposit or zero",
    "name,LGD,PD\nA,45,0.01\n": r"'LGD' is '45', with no unit.* --unit lgd=%",
    "name,LGD,PD\nA,.45,0.5\nB,.45,2\n": r"with no unit.* --unit pd=%",
    "name,LGD,PD\nA,.45,1\n": r"'PD' is '1', but must be from 0 to below 100%",
    "name,LGD,PD,Spread\nA,.45,0.01,325\n": r"To use the PDs instead, give --column pd=",
    "name,LGD,1Y PD,5Y PD\nA,.45,0.01,0.04\n": r"each hold pd",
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
    POOL.replace("notional", "Size"): r"'Size' is not used. If one holds the notional",
    POOL + "Gesamt,55,.4,90\n": r"row 6 \(Gesamt\): .* adds up the other rows",
    POOL + "Moyenne,13.75,.375,95.75\n": r"row 6 \(Moyenne\): .* is the average",
    POOL.replace("C,", "Banks total,30,.4,90\nC,"): r"row 4 \(Banks total\): .* a summary",
    "name,recovery,tenor,spread\nA,.4,5Y,80\nIndex,.4,5Y,70\n": r"row 3 \(Index\): .* a summary",
    "Tenor,Tranche,Last,Running\n5Y,0-15,55,500\n5Y,15-25,99,500\n": r"its upfront is missing",
    "total-weighted.csv": r"row 6 \(Total\): .* a summary",
    "index-row.csv": r"row 6 \(Index\): .* a summary",
    "min-max-rows.csv": r"(?s)row 6 \(Min\): .* a summary.*row 7 \(Max\): .* a summary",
    "half-in-one-name.csv": r"row 2 \(Alder\): .* --keep 'Alder'",
    "basket-round-spreads.csv": r"row 2 \(Alder\): .* --keep 'Alder'",
    "zero-spreads.csv": r"row 3 \(Birch\): column '3Y' is '0', which means that it cannot default",
    ROWS.format(30, 0): r"row 3: column 'running_bp' is '0', with no upfront",
    "mixed-currencies.csv": r"column 'notional' has amounts in \$ and ¥ and €",
    "name,LGD,PD\nA,.45,0.2\nB,.45,0.45\n": r"--unit pd=%",
    "ig-pool.csv --ignore Sector --keep Total": r"(?s)'Sector' is not used.*'Total' is not used",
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
ITRAXX = [
    [0, 3, 41.2, 100],
    [3, 6, 10.4, 100],
    [6, 12, 0, 178.5],
    [12, 100, 0, 35.5],
    [0, 100, 0, 80.5],
]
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
    "Tenor,Tranche,Bid,Ask,Spread\n5Y,3-6,510,530,520\n": [EQUITY[1]],
    "name,LGD,PD,Horizon\nA,.5,.02,2\nB,.5,.02,6M\n": [
        [1, 50, 1.0101353659],
        [1, 50, 4.0405414635],
    ],
    "upfront-with-pts.csv": [[0, 3, 30, 100], [3, 7, 4, 100]],
    "hy-bid-ask-prices.csv --column price_bid=bid --column price_ask=ask": [
        *([0, 15, 44.5, 500, 100], [15, 25, 0, 500, 50]),
        *([25, 35, -12.25, 500, 50], [35, 100, -19.125, 500, 25]),
    ],
    "tranches-by-tenor.csv --quote-coupon 100bp": ITRAXX,
    "tranches-by-year.csv --quote-coupon 100bp": ITRAXX,
    "skew-strikes-down.csv": [
        [3, 0.355],
        [7, 0.455],
        [15, 0.625],
        [3, 0.375],
        [7, 0.475],
        [15, 0.645],
    ],
    "skew-decimal-comma.csv": [[3, 0.375], [7.5, 0.475], [15, 0.645]],
    "skew-fractions.csv": [[3, 0.47436], [7, 0.5662], [15, 0.69364]],
    "Tenor,Strike,Correlation\n5Y,3,0.3\n5Y,100,1\n": [[3, 0.3]],
    "name,recovery,5Y\nIndex 1,.4,58\nIndex 2,.4,90\n": [[1, 40, 58], [1, 40, 90]],
    "total-in-middle.csv": [[1, 40, x] for x in (60, 80, 70, 120, 150)],
    "basket-round-spreads.csv --keep Alder": [[1, 40, x] for x in (100, 80, 120, 90, 110)],
    "min-max-rows.csv --ignore Min --ignore Max": [[1, 40, x] for x in (60, 80, 120, 190)],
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


def test_rates_along_the_top_are_the_curve_of_their_date(check):
    terms, rates = ("1M 3M 6M 1Y 2Y 3Y 5Y 7Y 10Y", "3.96 3.91 3.81 3.66 3.56 3.57 3.71 3.89 4.11")
    rows = "".join(f"{x},{y}\n" for x, y in zip(terms.split(), rates.split(), strict=True))
    for kind, heading in (("zero", "zero_rate_pct"), ("ois", "ois_rate_pct")):
        expected, options = check(f"term,{heading}\n{rows}", "--date 2025-11-18"), "--unit rate=%"
        options += f" --date 2025-11-18 --instrument {kind}"
        assert (
            check("rates-across.csv", options) == check(f"term,Rate\n{rows}", options) == expected
        )
    turned = f"term,{terms}\nois_rate_pct,{rates}\n".replace(" ", ",")
    assert check(turned, "--date 2025-11-18") == expected


def test_a_refusal_by_label_has_an_option_that_overrides_it(check):
    good = check(POOL)
    assert check(POOL + "Total,55,.4,90\n", "--ignore Total") == good
    assert check(POOL + "Source:vendor\n", "--ignore Source:vendor") == good
    assert check(POOL + "Total,55,.4,90\n", "--keep Total")[0][-1]["name"] == "Total"
    assert check(POOL + "a,7,.4,60\n", "--keep a")[0][-1]["name"] == "a"
    misspelt = POOL.replace("\n", ",50\n").replace("5Y,50", "5Y,7Yeer")
    assert '--ignore "7Yeer"' in check(misspelt, status=2)[1]
    assert check(misspelt, "--ignore 7Yeer") == good


def test_ranges_beside_a_spread_are_no_tenors(check):
    rows, said = check("screen-with-ranges.csv --tenor 5Y --recovery 40%")
    assert [row["5Y_bp"] for row in rows] == [104.5, 117, 74, 166.5]
    assert "'3M Low', '3M High', '3M Avg' are not used" in said


def test_a_hint_about_prices_reads_them_as_prices(check):
    priced = Path("settlement-prices-reshaped.csv").read_text().replace("5Y", "Price")
    assert (
        '--quoted-as price, and their tenor, as in --column "5Y=Price"'
        in check(priced, "--quoted-as price", 2)[1]
    )
    rows, said = check(priced, "--quoted-as price --column 5Y=Price")
    assert ([row["5Y_upfront_pct"] for row in rows], said) == (
        [5.18, 10.49, -0.61, -1.53, -2.24],
        "",
    )


def test_currencies_in_a_workbook_s_formats_are_seen(tmp_path):
    rows, formats = [["name", "notional"], ["A", 5], ["B", 6]], {"B2": '"$"0', "B3": "[$€-407] 0"}
    (tmp_path / "in.xlsx").write_bytes(workbook(rows, formats))
    with pytest.warns(UserWarning, match=r"amounts in \$ and €"):
        dc.read_pool(tmp_path / "in.xlsx")


def expected_loss(path, years, **options):
    options = dc.ReadOptions(**options)
    pool = dc.read_pool(path, options=options)
    market = dc.read_market(path, FLAT, date=DATE, options=options)
    losses = (1 - np.asarray(market.recoveries)) * (1 - np.asarray(market.survival(years)))
    return np.average(losses, weights=pool.notionals)


def test_a_loan_tape_s_expected_loss_is_ead_times_lgd_times_pd(tmp_path):
    assert_within(expected_loss("loan-tape.csv", 1), 0.010367, atol=5e-7)
    ead, lgd, pd = np.loadtxt("loan-tape.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3)).T
    exact = np.average(lgd * pd, weights=ead)
    assert_within(expected_loss("loan-tape.csv", 5, tenor="5Y"), exact, rtol=1e-12)
    for heading, years in (("PD", 1), ("5Y PD", 5), ("PD_6m", 0.5), ("Default probability", 1)):
        (tmp_path / "in.csv").write_text(Path("loan-tape.csv").read_text().replace("PD", heading))
        assert_within(expected_loss(tmp_path / "in.csv", years), exact, rtol=1e-12)


def test_a_loan_s_fields_give_way_to_the_usual_ones_unless_they_are_named(check):
    both = "name,notional,EAD,recovery,LGD,5Y,PD\nA,1,2,.4,.5,70,.02\n"
    rows, said = check(both)
    assert rows == [{"name": "A", "notional": 1, "recovery_pct": 40, "5Y_bp": 70}]
    assert "'EAD', 'LGD', 'PD' are not used" in said
    rows, _ = check(both, "--column EAD=EAD --column LGD=LGD --column PD=PD")
    assert list(rows[0].values()) == ["A", 2, 50, pytest.approx(-100 * np.log(0.98))]


def test_a_name_is_the_same_in_every_format(tmp_path):
    market = dc.read_market("nbsp.csv", FLAT, date=DATE)
    assert dc.read_book("nbsp.toml").trades[0].name == market.names[:1] == ("Birch Mills",)
    (tmp_path / "in.csv").write_text("name\nSocie\u0301te\u0301\u202fA\nB\n", "utf-8")
    trade = '[[trades]]\npool = "P"\nn = 1\nmaturity = "5Y"\n[pools.P]\n'
    (tmp_path / "in.toml").write_text(trade + 'members = ["Société\\u00a0A", "B "]', "utf-8")
    pools = (dc.read_pool(tmp_path / "in.csv"), dc.read_trade(tmp_path / "in.toml").pool)
    assert {pool.members for pool in pools} == {("Société A", "B")}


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


@pytest.mark.long
def test_names_quoted_in_price_give_their_known_first_to_default():
    terms = ["--quoted-as", "price", "--nth", 1, "--maturity", "5Y", "--correlation", 0.3]
    rows = run_json("price", "settlement-prices-reshaped.csv", *DAY, *terms)["results"]
    assert_within(column(rows, "par_spread_bp"), [1043.661], atol=5e-4)
