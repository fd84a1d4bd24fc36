"""Files of options' volatilities."""

import csv
import datetime as dt

import pytest
from support import assert_within
from support.cli import run_json

import diffcdo as dc


@pytest.fixture
def read(tmp_path):
    def table(text, **options):
        (path := tmp_path / "volatilities.csv").write_text(text.replace("|", "\n") + "\n")
        return dc.read_volatilities(path, of="spread", options=dc.ReadOptions(**options))

    return table


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("expiry,104%,106%|1M,0.5,0.4|3M,0.45,0.42", {}),
        ("expiry,106,104|3M,42,45|1M,40,50", {"units": {"strike": "%"}}),
        ("strike price,1M,3M|104,50%,45%|106,40%,42%", {}),
        ("HY 45|;1M;3M|104%;0,5;0,45|106%;0,4;0,42", {}),
        ("strike_price,1M,3M|1.04,50,45|1.06,40,42", {}),
        (
            "Expiry,Strike Price,Implied Vol (%)|1M,104,50|1M,104,50|1M,106,40|3M,104,45|3M,106,42",
            {},
        ),
    ],
)
def test_each_layout_gives_one_table(text, options, read):
    found = read(text, **options)
    assert (found.expiry, found.strike_price, found.of) == (("1M", "3M"), (1.04, 1.06), "spread")
    assert found.value.tolist() == [[0.5, 0.4], [0.45, 0.42]]


@pytest.mark.parametrize(
    ("text", "strikes"),
    [
        ("expiry,60bp,80bp|3M,0.4,0.5", (0.006, 0.008)),
        ("expiry,0.006,0.008|3M,0.4,0.5", (0.006, 0.008)),
        ("expiry,3%,4%|3M,0.4,0.5", (0.03, 0.04)),
        ("expiry,300,2500|3M,0.4,0.5", (0.03, 0.25)),
        ("Expiry / Strike (bp),60,80|3M,0.4,0.5", (0.006, 0.008)),
        ("strike_bp,3M|60,0.4|80,0.5", (0.006, 0.008)),
    ],
)
def test_strikes_that_are_spreads(text, strikes, read):
    assert read(text).strike_spread == strikes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("expiry,100,110|3M,0.4,0.5", "with no unit.*'strike': 'bp'.*'strike': '%'"),
        ("expiry,60bp,80bp|3M,2,3", "with no unit.*'volatility': '%'"),
        ("expiry,strike_bp,vol|1,60,0.4|3,60,0.5", "plain numbers: write them like 3M"),
        ("expiry,strike_bp,vol|3M,60,0.4|3M,60,0.5", "an earlier row has another"),
        ("index,expiry,strike_bp,vol|IG,3M,60,0.4|XO,3M,300,0.5", "'index' shows 2 indices"),
        ("expiry,strike_pct,vol|3M,0.6,0.4|3M,106,0.5", "too small to be prices"),
        ("expiry,strike_bp,vol|3M,60,-0.4", "must be above 0"),
        ("expiry,strike_bp|3M,60", "no column of volatility"),
    ],
)
def test_a_file_that_is_unclear_is_refused(text, message, read):
    with pytest.raises(dc.InputError, match=message):
        read(text)


def test_a_row_with_no_volatility_is_left_out_with_a_warning(read):
    with pytest.warns(UserWarning, match="left out 1 rows"):
        found = read("expiry,strike_bp,vol|3M,60,0.4|3M,70,#N/A|3M,80,0.5")
    assert found.strike_spread == (0.006, 0.008)


def test_check_shows_a_table(tmp_path):
    (path := tmp_path / "a.csv").write_text("expiry,strike_bp,vol\n3M,60,0.4\n")
    found = run_json("check", path)
    assert found["rows"] == [{"expiry": "3M", "strike_bp": 60, "volatility_pct": 40}]


@pytest.mark.filterwarnings("ignore:.*are not used")
@pytest.mark.parametrize(
    ("index", "units", "scale"),
    [
        ("CDX.NA.HY", {"strike": "%"}, 100),
        ("CDX.NA.IG", {}, 1),
        ("iTraxx Europe", {}, 1),
        ("iTraxx Europe Crossover", {}, 1),
    ],
)
def test_a_vendor_s_file_is_read_as_saved(index, units, scale, reference_data):
    path = reference_data / "as-saved" / "option-volatilities-2024-05-30.csv"
    where = {"indexDesignation": index, "relOTR": "0"}
    options = dc.ReadOptions(columns={"expiry": "expiryDate"}, units=units, where=where)
    found = dc.read_volatilities(path, of="spread", options=options)
    strikes = [round(scale * x, 10) for x in found.strike_price or found.strike_spread]
    rows = [x for x in csv.DictReader(path.read_text().splitlines()) if where.items() <= x.items()]
    assert len(rows) > 100
    assert bool(found.strike_price) == (index == "CDX.NA.HY")
    for row in rows:
        smile = found.value[found.expiry.index(dt.date.fromisoformat(row["expiryDate"]))]
        value = smile[strikes.index(float(row["strike"]))]
        assert_within(value, float(row["impliedVol"]), rtol=1e-15)
