"""The project's own samples, saved in every form, and damaged."""

import csv
import datetime as dt
import io
import random
from decimal import Decimal

import equinox as eqx
import numpy as np
import pandas as pd
import pytest
from support import DATA, DATE, FLAT, assert_within
from support.files import workbook

import diffcdo as dc
from diffcdo.market.dates import to_date

POOL = "name,notional,recovery,5Y,1Y\nSociété A,2000000,0.4,1200.5,\nB,1000000,0.25,60.5,30\n"
QUOTES = "maturity,attach_pct,detach_pct,upfront_pct,running_bp,bid_ask_bp\n"
QUOTES += "5Y,0,7,30.5,100,50\n5Y,0,100,,58,\n"
CURVE = "date,discount_factor\n2027-11-19,0.9\n2026-11-19,0.96\n"
MATRIX = "name,A,BP\nA,1,0.35\nBP,0.35,1\n"
READERS = {
    POOL: lambda x, o: (dc.read_pool(x, options=o), dc.read_cds_quotes(x, date=DATE, options=o)),
    QUOTES: lambda x, o: dc.read_tranche_quotes(x, dc.Pool(["A"]), options=o),
    CURVE: lambda x, o: dc.read_discount_curve(x, date=DATE, options=o),
    MATRIX: lambda x, o: dc.read_correlation_matrix(x, options=o),
}
IDS = ["pool", "quotes", "curve", "matrix"]
SAMPLES = {text: text for text in READERS} | {
    (DATA / f"stand-in-{kind}.csv").read_text(): like
    for kind, like in (("pool", POOL), ("quotes", QUOTES))
}


@pytest.fixture
def write(tmp_path):
    def write(content, encoding="utf-8"):
        (tmp_path / "in.csv").write_bytes(
            content.encode(encoding) if isinstance(content, str) else content
        )
        return tmp_path / "in.csv"

    return write


def read(like, source, **options):
    """Every digit of the result."""
    with np.printoptions(precision=17):
        return eqx.tree_pformat(
            READERS[like](source, dc.ReadOptions(**options)), short_arrays=False
        )


def test_values_become_fractions(write):
    pool, cds = READERS[POOL](write(POOL), None)
    assert (pool.names, pool.notionals.tolist()) == (("Société A", "B"), [2e6, 1e6])
    assert (cds.tenors, cds.recoveries.tolist()) == (("1Y", "5Y"), [0.4, 0.25])
    np.testing.assert_array_equal(cds.spreads, [[np.nan, 0.12005], [0.003, 0.00605]])
    quotes = READERS[QUOTES](write(QUOTES), None)
    assert (quotes.attach, quotes.detach) == ((0, 0), (0.07, 1))
    assert (quotes.upfront.tolist(), quotes.running.tolist()) == ([0.305, 0], [0.01, 0.0058])
    assert quotes.bid_ask[0] == 0.005
    assert_within(
        READERS[CURVE](write(CURVE), None).discount_factor([1, 2]), [0.96, 0.9], rtol=1e-7
    )
    assert READERS[MATRIX](write(MATRIX), None)[1].tolist() == [[1, 0.35], [0.35, 1]]


def test_a_column_of_remarks_is_passed_over_with_a_warning(write):
    with pytest.warns(UserWarning, match="column 'desk' is not used"):
        assert dc.read_pool(write("name,desk\nA,flow\n")).names == ("A",)
    with pytest.warns(UserWarning, match="columns 'desk', 'note' are not used"):
        assert dc.read_pool(write("name,desk,note\nA,flow,new\n")).names == ("A",)


def test_a_pool_s_columns_of_text_are_its_names_tags(write):
    rows = ["name,hazard,recovery,GICS Sector,Rating,desk,size", "A,1%,40%,banks,3,x,5"]
    path = write("\n".join([*rows, "B,2%,40%,,4,y,7\n"]))
    with pytest.warns(UserWarning, match="columns 'desk', 'size' are not used"):
        market = dc.read_market(path, dc.DiscountCurve.flat(0), date="2025-11-19")
    expected = {"GICS Sector": {"A": "banks"}, "Rating": {"A": "3", "B": "4"}}
    assert market.tags == expected | {"desk": {"A": "x", "B": "y"}}


def test_no_name_is_dropped_and_no_option_ignored_in_silence(write):
    stale = DATED.replace("19/11/2025,SNR,B", "18/11/2025,SNR,B")
    for text, options, message, names in (
        (stale, {}, "2 different dates, and all are used", 2),
        (stale, {"as_of": DATE}, "left out 1 names that have only other dates: 'B'", 1),
        (POOL, {"recovery": 0.3}, "ReadOptions.recovery is not used", 2),
        (POOL, {"tenor": "3Y"}, "ReadOptions.tenor is not used", 2),
    ):
        with pytest.warns(UserWarning, match=message):
            quotes = dc.read_cds_quotes(write(text), date=DATE, options=dc.ReadOptions(**options))
        assert len(quotes.names) == names


def test_a_pool_of_hazards(write):
    market = dc.read_market(write("name,recovery,hazard\nA,0.4,0.02\n"), FLAT, date=DATE)
    assert_within(market.survival(10), np.exp([-0.2]), rtol=1e-7)


def cells(text):
    def native(cell):
        try:
            return Decimal(cell)
        except ArithmeticError:
            return dt.date.fromisoformat(cell) if cell[:2] == "20" and "-" in cell else cell

    return [list(map(native, row)) for row in csv.reader(io.StringIO(text))]


def saved(rows, delimiter=",", number=str, date=str, gap="", **dialect):
    def shown(cell):
        return (
            number(cell)
            if isinstance(cell, Decimal)
            else date(cell)
            if isinstance(cell, dt.date)
            else cell or gap
        )

    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, **dialect).writerows([map(shown, row) for row in rows])
    return text.getvalue()


def european(number):
    return f"{number:,}".translate(str.maketrans(",.", ".,"))


SAVED_AS = {
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda t: t.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": lambda t: t.encode("utf-16-le"),
    "cp1252": lambda t: t.encode("cp1252"),
    "semicolons": lambda t: "sep=;\n" + t.replace(",", ";"),
    "Windows lines": lambda t: t.replace("\n", "\r\n"),
    "empty rows and columns": lambda t: "\n" + t.replace("\n", ",,\n,,\n"),
    "title rows": lambda t: "Prices; as saved\nPrivate,,\n\n" + t,
    "spaces": lambda t: t.replace(",", " , "),
    "capitals": lambda t: t.partition("\n")[0].upper() + "\n" + t.partition("\n")[2],
    "decimal commas": lambda t: saved(cells(t), ";", european),
    "quoted thousands": lambda t: saved(cells(t), number="{:,}".format, quoting=csv.QUOTE_ALL),
    "gaps": lambda t: saved(cells(t.replace("100,,58", "100,0,58")), gap="#N/A"),
    "spelt dates": lambda t: saved(cells(t), date="{:%d-%b-%y}".format),
    "American dates": lambda t: saved(cells(t), date="{:%m/%d/%Y}".format),
    "day numbers": lambda t: saved(cells(t), date=lambda d: (d - dt.date(1899, 12, 30)).days),
    "xlsx": lambda t: workbook([["A title"], [], *cells(t)]),
    "data frame": lambda t: pd.read_csv(io.StringIO(t)),
    "indexed data frame": lambda t: pd.read_csv(io.StringIO(t), index_col=0),
}


@pytest.mark.filterwarnings("ignore:.*was read as cp1252, which gives 'Société'")
@pytest.mark.parametrize("form", SAVED_AS)
def test_other_ways_of_saving_read_the_same(write, form):
    for text, like in SAMPLES.items():
        expected, content = read(like, write(text)), SAVED_AS[form](text)
        assert (
            read(like, write(content) if isinstance(content, str | bytes) else content) == expected
        )


LONG = "Issuer,Tenor,Spread,RR,Notional\nSociété A,5Y,1200.5,0.4,2000000\n"
LONG += "B,5 years,60.5,.25,1e6\nB,12M,30,,\n"
DATED = "Date,Tier," + POOL.replace("\nS", "\n19/11/2025,SNR,S").replace(
    "\nB", "\n19/11/2025,SNR,B"
)
LAYOUTS = {
    "synonyms": (
        POOL,
        POOL.replace(
            "name,notional,recovery,5Y,1Y", "Ticker,Notional (USD),RecoveryRate,Spread5y,1 Yr"
        ),
        {},
    ),
    "units in cells": (
        POOL,
        POOL.replace("0.4,1200.5", "40%,12.005%").replace("0.25,60.5,30", "25 %,60.5bp,30 bps"),
        {},
    ),
    "units in headings": (
        POOL,
        "name,notional,Recovery (%),cds_par_spread_5y_pct,1Y in bp\n"
        "Société A,2e6,40,12.005,\nB,1e6,25,.605,30",
        {},
    ),
    "a row of units": (
        POOL,
        "name,notional,recovery,5Y,1Y\n,-,%,%,bp\nSociété A,2e6,40,12.005,\nB,1e6,25,.605,30",
        {},
    ),
    "units by option": (
        POOL,
        "name,notional,recovery,5Y,1Y\nSociété A,2e6,40,.12005,\nB,1e6,25,.00605,.003",
        {"units": {"spread": "fraction", "recovery": "%"}},
    ),
    "formats": (
        POOL,
        workbook(
            cells(POOL.replace("1200.5", "0.12005").replace("60.5", "0.605")),
            {"D2": "0.00%", "D3": '0.0"%"', "E3": '0" bp"'},
        ),
        {},
    ),
    "a sheet": (POOL, workbook(cells(POOL), sheets=["Old"]), {"sheet": "sheet"}),
    "a sheet of notes": (POOL, workbook(cells(POOL), sheets=["Notes"]), {}),
    "columns": (
        POOL,
        POOL.replace("name,", "who,").replace("5Y", "long"),
        {"columns": {"name": "who", "5Y": 4}},
    ),
    "a recovery": (POOL, POOL.replace("0.25", "n/a"), {"recovery": 0.25}),
    "long": (POOL, LONG, {}),
    "filters": (
        POOL,
        DATED + "19/11/2025,SUB,B,1,0.2,90,\n03/11/2025,SNR,B,1,0.2,70,",
        {"as_of": DATE, "tier": "snr"},
    ),
    "tranches as text": (
        QUOTES,
        "Tenor,Tranche,Upfront,Spread,Bid-Ask\n5Y,0-7%,30.5%,860,0.5%\n5Y,0% - 100%,,58,",
        {"quote_coupon": 0.01},
    ),
    "a date order": (
        CURVE,
        "Maturity,DF\n19.11.27,0.9\n19.11.26,0.96",
        {"date_order": "day-first"},
    ),
    "a triangle": (MATRIX, ",BP,A\nA,,100%\nBP,1,35%".replace("BP,1,", "BP,100%,"), {}),
    "pairs": (MATRIX, "first,second,correlation\nA,BP,0.35", {}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_other_layouts_read_the_same(write, layout):
    like, content, options = LAYOUTS[layout]
    expected = read(like, write(like))
    assert read(like, write(content), **options) == expected


def test_quotes_with_a_column_for_each_tranche(write):
    wide = "Tenor,0-7%,0-7% upfront (%),0-100%\n5Y,900,30.5,58\n7Y,,,70"
    quotes = READERS[QUOTES](write(wide), dc.ReadOptions(quote_coupon=0.01))
    assert (quotes.maturity, quotes.detach) == (("5Y", "5Y", "7Y"), (0.07, 1, 1))
    assert (quotes.upfront.tolist(), quotes.running.tolist()) == (
        [0.305, 0, 0],
        [0.01, 0.0058, 0.007],
    )


@pytest.mark.parametrize(
    "text",
    [
        "20251119",
        "2025/11/19",
        "19-NOV-25",
        "Nov 19, 2025",
        "Wednesday 19th November 2025",
        "19.11.2025",
        "11/19/25",
        "2025-11-19 17:30",
        "19Nov2025",
    ],
)
def test_the_usual_spellings_of_a_date(text):
    assert to_date(text) == dt.date(2025, 11, 19)


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (
            POOL,
            "0.25",
            "25",
            r"row 2 .*column 'recovery' is '0.4', with no unit.*units=.'recovery': '%'",
        ),
        (POOL, "0.25", "25%", r"row 2 .*'0.4', with no unit, though other cells have one"),
        (
            POOL,
            "0.4,1200.5,\nB,1000000,0.25",
            "100,90,\nB,1e6,500",
            r"cannot hold recoveries.* ReadOptions.recovery",
        ),
        (POOL, "0.25", "", r"row 3 \(B\): column 'recovery' is empty.* ReadOptions.recovery"),
        (POOL, "recovery", "Recovery %", r"'Recovery %' is 0.4%, which is too small"),
        (POOL, "60.5", "0.00605", r"row 3 \(B\): column '5Y' is '0.00605', with no unit"),
        (CURVE, "2026-11-19", "26-11-19", r"row 3: .* 2019-11-26 or 2026-11-19"),
        (POOL, "60.5", "#REF!", r"row 3 \(B\): column '5Y' is '#REF!', but must be a number"),
        (POOL, "60.5", "-10", r"row 3 \(B\): column '5Y' is '-10', read in bp, but must be from 0"),
        (POOL, "60.5", "60,5", r"row 3 \(B\): '30' is in column 6"),
        (POOL, "60.5", '"60,5"', r"row 3 \(B\): .* the file's decimal mark is a point"),
        (POOL, ",60.5,30", ",60.5", r"row 3 \(B\): has 4 cells"),
        (
            POOL,
            "1200.5",
            "#N/A",
            r"row 2 .* no spread at any tenor for 'Société A'.* ReadOptions.skip_unquoted",
        ),
        (POOL, "Société A", "B", r"row 3 \(B\): duplicate name, also in row 2"),
        (POOL, "Société A", "", r"row 2: column 'name' is empty"),
        (POOL, "notional", "notionl", r"unknown column 'notionl'"),
        (POOL, "1Y", "1 Yeer", r"unknown column '1 Yeer'"),
        (POOL, "name", "who", r"no column of name.*columns=.'name': 'HEADING'"),
        (POOL, "1Y", "5y", r"columns 4 \('5Y'\) and 5 \('5y'\) each hold 5Y"),
        (POOL, "1Y", "hazard", r"both spreads and a hazard"),
        (POOL, "1200.5,\nB,1000000,0.25,60.5,30", "0.012,", r"units=.'spread': 'fraction'"),
        (
            POOL,
            "1200.5,\nB,1000000,0.25,60.5,30",
            "12,\nB,1e6,0.2,0.6,0.3",
            r"units=.'spread': '%'",
        ),
        (
            POOL,
            POOL,
            "name;recovery;5Y\nA;0;1,234",
            r"'1,234', which can be read two ways.* ReadOptions.decimal",
        ),
        (
            POOL,
            POOL,
            "name,recovery,spread\nA,0,90",
            r"has no tenor: give one, like ReadOptions.tenor",
        ),
        (POOL, POOL, DATED + "19/11/2025,SUB,B,1,0.2,90,", r"duplicate name.*tier='SNR'"),
        (POOL, POOL, DATED + "03/11/2025,SNR,B,1,0.2,70,", r"has 2 dates.* ReadOptions.as_of"),
        (POOL, POOL, LONG.replace("30,,", "30,0.3,"), r"row 3 \(B\): .* differs in a later row"),
        (POOL, "30\n", "30\nSource: a vendor,,,,\n", r"row 4 .* may be a note"),
        (POOL, "B,", '"B,', r"not valid CSV"),
        (POOL, POOL, "", r"needs a row of column names"),
        (QUOTES, "0,7", "7,3", r"row 2: column 'detach_pct' is '3', but must be above the attach"),
        (QUOTES, "5Y,0,7", "soon,0,7", r"row 2: column 'maturity' is 'soon'"),
        (QUOTES, "30.5", "3050", r"row 2: column 'upfront_pct' is '3050'"),
        (QUOTES, QUOTES, "Tenor,Tranche,Upfront,Spread\n5Y,0-3,30%,860", r"may be no coupon"),
        (QUOTES, "upfront_pct", "upfront", r"'30.5', with no unit.*units=.'upfront': '%'"),
        (QUOTES, ",50\n5Y,0,100,,58,", ",\n5Y,0,100,,58,2", r"row 2: column 'bid_ask_bp' is empty"),
        (QUOTES, "0,7,30.5,100,50\n5Y,0,100,,58,", "0,0.07,30.5,100,50", r"too small to be meant"),
        (QUOTES, "5Y,0,100,,58,", "60M,0,7,1,58,1", r"5Y 0-7% is quoted twice"),
        (QUOTES, QUOTES, "Tenor,0-3,07-Mar\n5Y,900,200", r"unknown column '07-Mar'"),
        (
            CURVE,
            "2026-11-19",
            "11/10/2026",
            r"row 3: .* 2026-10-11 or 2026-11-10.* ReadOptions.date_order",
        ),
        (
            CURVE,
            "2027-11-19,0.9\n2026-11-19",
            "19/11/2027,0.9\n11/19/2026",
            r"day first, and the month",
        ),
        (CURVE, "2026-11-19", "2027-11-19", r"2027-11-19 is not after 2027-11-19"),
        (CURVE, "0.96", "96", r"row 3: column 'discount_factor' is '96'"),
        (CURVE, "discount_factor", "Rate", r"columns=.'zero_rate': 'HEADING'"),
        (CURVE, "discount_factor", "Zero rate", r"units=.'rate': '%'"),
        (MATRIX, "BP,0.35,1", "BP,0.53,1", r"correlation\[A, BP\] is 0.35, but must be 0.53"),
        (MATRIX, "0.35", "", r"no correlation of 'A' with 'BP'"),
    ],
    ids=lambda value: value[:12],
)
def test_errors_name_the_file_and_the_place(write, text, old, new, message):
    with pytest.raises(dc.InputError, match=rf"in\.csv.*{message}"):
        read(text, write(text.replace(old, new)))


def test_files_that_cannot_be_read(write, tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(10**8 + 1)
    formula = workbook(cells(POOL.replace("60.5", "=2*30")))
    for source, message in (
        (tmp_path / "none.csv", r"none\.csv: cannot be read"),
        (tmp_path / "huge.csv", "larger than the limit, which is 100 MB"),
        ("name\n" + "".join(f"N{k}\n" for k in range(100_001)), "the limit is 100,000"),
        (b"\x89PNG\0\1\x81\x8d", "is not text in cp1252"),
        (workbook(cells(POOL))[:900], "is not an xlsx workbook that can be read"),
        (
            workbook(cells(POOL), sheets=["Old"]),
            "has 2 sheets that could be.*'Old'.* ReadOptions.sheet",
        ),
        (formula, r"column '5Y' is '=2\*30', but must be a number"),
        ([["name"], ["A"]], "must be a path or a data frame"),
    ):
        with pytest.raises(dc.InputError, match=message):
            read(POOL, write(source) if isinstance(source, str | bytes) else source)


@pytest.mark.filterwarnings(r"ignore:.*in\.csv")
@pytest.mark.parametrize("text", READERS, ids=IDS)
def test_damaged_files_are_read_or_refused_but_never_crash(write, text):
    rng, refused = random.Random(0), 0
    for _ in range(300):
        at = rng.randrange(len(text))
        damage = rng.choice(["", ",", ";", '"', "\n", "-", "e999", "%", "bp", "\0", "٣", "9" * 30])
        try:
            READERS[text](write(text[:at] + damage + text[at + rng.randrange(3) :]), None)
        except dc.InputError as error:
            refused += "in.csv" in str(error)
    assert refused > 150


@pytest.mark.filterwarnings("ignore:.*(check its unit|is read in bp)")
def test_however_a_pool_is_written_it_is_read_exactly_or_refused(write):
    """Units are left out at random, so that some files could be read two ways."""
    rng, powers, outcomes = random.Random(0), {"bp": 4, "%": 2, "": 0}, []
    for _ in range(400):
        spreads = [
            Decimal(rng.randrange(800, 10 ** rng.choice([4, 5]))).scaleb(-6) for _ in range(4)
        ]
        spreads = [spread.quantize(Decimal(10) ** -rng.choice([4, 5, 6])) for spread in spreads]
        recoveries = [Decimal(rng.randrange(5, 80)) / 100 for _ in range(4)]
        style = rng.choice(
            [str, "{:,}".format, european, lambda x: european(x).replace(".", "\u00a0")]
        )
        columns = [["Ticker", *"ABCD"]]
        for heading, values, units in (
            ("5 Yr", spreads, powers),
            ("Recovery", recoveries, ["%", ""]),
        ):
            unit, place = rng.choice(list(units)), rng.choice(["cell", "heading", "nowhere"])
            written = (
                style(Decimal(f"{x.scaleb(powers[unit]):f}")) + unit * (place == "cell")
                for x in values
            )
            columns.append([f"{heading} {unit * (place == 'heading')}", *written])
        path = write(saved(zip(*columns, strict=True), rng.choice(",;\t")))
        try:
            quotes = dc.read_cds_quotes(path, date=DATE)
        except dc.InputError as error:
            outcomes.append(
                "units=" in str(error) or "ReadOptions.decimal" in str(error) or str(error)
            )
        else:
            found = (quotes.spreads[:, 0].tolist(), quotes.recoveries.tolist())
            assert found == (list(map(float, spreads)), list(map(float, recoveries)))
            outcomes.append(None)
    assert set(outcomes) == {None, True}
    assert outcomes.count(None) > 150


def test_a_row_of_totals_is_refused_but_a_credit_called_total_is_not(write):
    pool = "name,notional\nA\N{NO-BREAK SPACE}Inc,1\nB,2\nTotal,{}\n"
    with pytest.warns(UserWarning, match="is it a summary"):
        assert dc.read_pool(write(pool.format(2))).names == ("A Inc", "B", "Total")
    with pytest.raises(dc.InputError, match=r"row 4 \(Total\): adds up the other rows"):
        dc.read_pool(write(pool.format(3)))


@pytest.mark.filterwarnings("ignore:.*was read as cp1252")
@pytest.mark.parametrize("name", ["ÅÄÖ", "€", "½ É", "Nestlé", "Łódź", "トヨタ"])
def test_text_that_is_no_prose_is_still_read_in_its_own_encoding(write, name):
    for count in (1, 40):
        names = tuple(f"{name}{k}" for k in range(count))
        text = "name\n" + "\n".join(names)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"):
            assert dc.read_pool(write(text, encoding)).names == names
        page = {"Łódź": "windows-1250", "トヨタ": "shift_jis"}.get(name)
        for encoding in (page or "cp1252", "utf-8"):  # one option serves all of a command's files
            options = dc.ReadOptions(encoding=page)
            assert dc.read_pool(write(text, encoding), options=options).names == names


def test_a_trade_file_is_no_data_frame():
    with pytest.raises(dc.InputError, match="path must be that of a text file, not a DataFrame"):
        dc.read_trade(pd.DataFrame({"id": ["a"]}))
