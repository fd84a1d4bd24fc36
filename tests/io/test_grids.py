"""One rule reads any grid, either way up."""

import pytest
from support import DATE
from support.cli import run_json
from support.files import CASES, workbook

import diffcdo as dc

SKEW = [[0.355, 0.455, 0.625], [0.375, 0.475, 0.645]]


def either_way(tmp_path, rows):
    """Upright and turned, each as text, as text under a title, and as an indented sheet."""
    for grid in (rows, list(zip(*rows, strict=True))):
        text = "".join(";".join(map(str, row)) + "\n" for row in grid)
        sheet = workbook([["", "A title"], *(["", *row] for row in grid)])
        for content in (text.encode(), f"Marks\nDate;{DATE}\n\n{text}".encode(), sheet):
            (tmp_path / "in.csv").write_bytes(content)
            yield tmp_path / "in.csv"


@pytest.mark.parametrize("corner", ["", "maturity", "detachment", "Strike / Tenor", "Skew"])
@pytest.mark.parametrize(
    "strikes", ["3% 7% 15%", "3 7 15", "0-3 3-7 7-15", "0.03 0.07 0.15", "3% 3-7% 7-15%corr"]
)
def test_base_correlations(tmp_path, corner, strikes):
    rows = [[corner, *strikes.split()], ["3Y", *SKEW[0]], ["5Y", *SKEW[1]]]
    for path in either_way(tmp_path, rows):
        found = dc.read_base_correlations(path)
        assert (tuple(found.strikes), found.maturities) == ((0.03, 0.07, 0.15), ("3Y", "5Y"))
        assert found.correlations.tolist() == SKEW


def test_the_corner_settles_two_edges_of_bare_numbers(tmp_path):
    path = tmp_path / "in.csv"
    for corner, maturities in (("Maturity", ("5Y", "10Y")), ("Strike", ("3Y", "7Y"))):
        path.write_text(f"{corner},3,7\n5,0.3,0.4\n10,0.35,0.45\n")
        assert dc.read_base_correlations(path).maturities == maturities
    path.write_text(",3,7\n5,0.3,0.4\n10,0.35,0.45\n")
    with pytest.raises(dc.InputError, match="has no column of detach"):
        dc.read_base_correlations(path)


@pytest.mark.parametrize("corner", ["", "Tenor", "Tranche"])
def test_tranche_quotes(tmp_path, corner):
    rows = [[corner, "0-3 upfront %", "3-7", "Index"], ["3Y", 17, 140, 40], ["5Y", 30, 230, 58]]
    for path in either_way(tmp_path, rows):
        options = dc.ReadOptions(quote_coupon=0.01)
        found = dc.read_tranche_quotes(path, dc.Pool(["A"]), options=options)
        assert (found.maturity, found.detach) == (("3Y",) * 3 + ("5Y",) * 3, (0.03, 0.07, 1) * 2)
        assert found.upfront.tolist() == [0.17, 0, 0, 0.3, 0, 0]
        assert found.running.tolist() == [0.01, 0.014, 0.004, 0.01, 0.023, 0.0058]


@pytest.mark.parametrize("corner", ["", "name"])
def test_pools(tmp_path, corner):
    rows = [[corner, "recovery", "3Y", "5Y"], ["3M", 0.4, 50, 70], ["Rank", 0.3, 90, 120]]
    for path in either_way(tmp_path, [*rows, ["Elm", 0.4, 60, 80]]):
        found = dc.read_cds_quotes(path, date=DATE)
        assert (found.names, found.tenors) == (("3M", "Rank", "Elm"), ("3Y", "5Y"))
        assert found.spreads.tolist() == [[0.005, 0.007], [0.009, 0.012], [0.006, 0.008]]


def test_a_grid_may_have_several_columns_of_labels(tmp_path):
    (path := tmp_path / "in.csv").write_text("attach,detach,3Y,5Y\n3,7,140,230\n7,10,,120\n")
    found = dc.read_tranche_quotes(path, dc.Pool(["A"]))
    assert (found.maturity, found.running.tolist()) == (("3Y", "5Y", "5Y"), [0.014, 0.023, 0.012])
    path.write_text("date,strike,3Y,5Y\n2025-11-18,3,0.1,0.2\n2025-11-19,3,0.3,x\n")
    with pytest.raises(dc.InputError, match="row 3: column '5Y' is 'x', but must be a number"):
        dc.read_base_correlations(path, options=dc.ReadOptions(as_of=DATE))


def test_skews_as_vendors_lay_them_out():
    down = dc.read_base_correlations(CASES / "skew-strikes-down.csv")
    assert down.correlations.tolist() == SKEW
    commas = dc.read_base_correlations(CASES / "skew-decimal-comma.csv")
    assert (tuple(commas.strikes), commas.correlations.tolist()) == ((0.03, 0.075, 0.15), SKEW[1:])
    fractions = dc.read_base_correlations(CASES / "skew-fractions.csv")
    assert tuple(fractions.strikes) == (0.03, 0.07, 0.15)


@pytest.mark.parametrize("corner", ["expiry", "Expiry / Strike"])
def test_volatilities(tmp_path, corner):
    rows = [[corner, "55bp", "70bp"], ["1M", "42%", "51%"], ["3M", "44%", "49%"]]
    for path in either_way(tmp_path, rows):
        found = dc.read_volatilities(path)
        assert (found.expiry, found.strike_spread) == (("1M", "3M"), (0.0055, 0.007))
        assert found.value.tolist() == [[0.42, 0.51], [0.44, 0.49]]


def test_check_tells_a_grid_of_volatilities_from_one_of_correlations(tmp_path):
    for corner, holds in (("expiry", "volatilities"), ("maturity", "base-correlations")):
        (tmp_path / "in.csv").write_text(f"{corner},35%,95%\n3M,52%,63%\n")
        assert run_json("check", tmp_path / "in.csv")["holds"] == holds
