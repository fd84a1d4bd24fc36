"""Fits through time, on files made from known correlations."""

import datetime as dt
import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import FLAT, assert_within, names
from support.cli import run

import diffcdo as dc

SKEWS = {"2025-11-19": [0.2, 0.3], "2025-11-20": [0.25, 0.3], "2025-11-25": [0.22, 0.4]}
BAD_DAYS = {
    "2025-11-18": "lacks 1 of the names.*'N3'",
    "2025-11-21": "is 'wide'",
    "2025-11-24": "no rows",
}
DAYS = [dt.date.fromisoformat(day) for day in SKEWS]
pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    pools, quotes = ["date,name,recovery,5Y"], ["date,maturity,tranche,running_bp"]
    for k, day in enumerate([*SKEWS, *BAD_DAYS]):
        spreads = np.array([100, 150, 200, 400]) + 5 * k
        cells = ["wide", *spreads[1:]] if day == "2025-11-21" else spreads[: 4 - (k == 3)]
        pools += [f"{day},N{n},0.4,{cell}" for n, cell in enumerate(cells)]
        cds = dc.CdsQuotes(names(4), ["5Y"], spreads[:, None] / 1e4, 0.4, date=day)
        model = dc.BaseCorrelation([0.1, 0.3], "1Y", SKEWS.get(day, [0.2, 0.2]))
        trades = dc.Tranche(dc.Pool(names(4)), [0, 0.1], [0.1, 0.3], "1Y")
        fair = 1e4 * np.asarray(dc.price(trades, dc.bootstrap(cds, FLAT), model).par_spread)
        quotes += [f"{day},1Y,0-10,{fair[0]}", f"{day},1Y,10-30,{fair[1]}"] * (k < 5)
    folder = tmp_path_factory.mktemp("history")
    for name, lines in (("pool.csv", pools), ("quotes.csv", quotes)):
        (folder / name).write_text("\n".join(lines))
    return folder / "pool.csv", folder / "quotes.csv"


def test_each_day_is_fitted_or_reported_and_the_command_agrees(files, tmp_path):
    with pytest.warns(UserWarning, match="has no fit") as caught:
        history = dc.calibrate_history(dc.BaseCorrelation(), *files, FLAT)
    assert list(history.fits) == DAYS
    found = [fit.model.correlations[0] for fit in history.fits.values()]
    assert_within(found, list(SKEWS.values()), atol=1e-9)
    for warning, (day, message) in zip(caught, BAD_DAYS.items(), strict=True):
        with pytest.raises(UserWarning, match=f"{day} has no fit: .*{message}"):
            raise warning.message
    rows = dc.tabulate(history).rows
    assert [row["outcome"] for row in rows] == [
        "no fit",
        "fits",
        "fits",
        "no fit",
        "no fit",
        "fits",
    ]
    line = dc.plot.through_time(history, ax=Figure().add_subplot()).lines[1]
    assert_within(np.array(line.get_ydata())[[1, 2, 5]], [0.3, 0.3, 0.4], atol=1e-9)

    command = ("calibrate", *files, "--rate", "3%", "--dates")
    outputs = ("--out", tmp_path / "m.json", "--report", tmp_path / "page.html", "--json")
    result = run(*command, "all", *outputs, status=2)
    record = json.loads(result.stdout)
    assert "3 of 6 dates could not be fitted" in result.stderr
    assert [row["date"] for row in record["errors"]] == list(BAD_DAYS)
    assert_within(record["results"][1]["quotes"][0]["base_correlation"], 0.25, atol=1e-9)
    assert_within(
        dc.load_model(tmp_path / "m.2025-11-25.json").model.correlations, found[2][None], atol=1e-12
    )
    assert (tmp_path / "page.html").read_text().count("<img alt=") == 2
    assert "on all 2 dates" in run(*command, "2025-11-19..2025-11-20").stderr
    assert "lacks 1 of the names" in run(*command, "2025-11-18", status=2).stderr
    assert "exactly one of --date and --dates" in run(*command[:-1], status=2).stderr
    with pytest.raises(dc.InputError, match="takes no ReadOptions.as_of"):
        dc.calibrate_history(
            dc.BaseCorrelation(), *files, FLAT, options=dc.ReadOptions(as_of=DAYS[0])
        )
    missed = run(*command, "2025-11-19,2025-11-25", "--kind", "gaussian", status=3)
    assert missed.stdout.count("misses") == 2


def test_a_date_that_lacks_the_other_dates_tranches_is_flagged(files, tmp_path):
    lines = [x for x in files[1].read_text().split("\n") if "11-20,1Y,10-30" not in x]
    (quotes := tmp_path / "quotes.csv").write_text("\n".join(lines))
    said = "there is no quote for 10-30% at 1Y"
    with pytest.warns(UserWarning, match=f"in the fit of 2025-11-20, {said}"):
        history = dc.calibrate_history(dc.BaseCorrelation(), files[0], quotes, FLAT, dates=DAYS)
    assert [row["outcome"] for row in dc.tabulate(history).rows] == ["fits", "suspect", "fits"]
    options = ("--rate", "3%", "--dates", ",".join(SKEWS), "--report", tmp_path / "page.html")
    with pytest.warns(UserWarning, match=said):
        result = run("calibrate", files[0], quotes, *options, "--json")
    assert said in json.loads(result.stdout)["results"][1]["caveats"][0]
    assert "suspect on 2025-11-20" in result.stderr
    assert f"2025-11-20: {said}" in (tmp_path / "page.html").read_text()


def test_a_gap_is_filled_on_request_and_jumps_are_flagged(files, tmp_path):
    """N1 lacks a day, on which N2 is 45% wider."""
    text = files[0].read_text().replace("2025-11-20,N1,0.4,155\n", "")
    (pool := tmp_path / "pool.csv").write_text(text.replace("20,N2,0.4,205", "20,N2,0.4,290"))
    history = dc.calibrate_history(
        dc.BaseCorrelation(), pool, files[1], FLAT, dates=DAYS, carry_forward=True
    )
    assert history.fills == ((DAYS[1], "N1", DAYS[0], True),)
    carried = dc.price(dc.Cds("N1", "5Y"), history.fits[DAYS[1]].market).par_spread
    assert_within(carried, 0.015, atol=1e-10)
    [name] = [jump for jump in history.jumps if jump.kind == "name"]
    assert (name.date, name.name, name.returns) == (DAYS[1], "N2 5Y", True)
    assert_within([name.before, name.value, name.after], [0.02, 0.029, 0.021], atol=1e-10)
    for shown in ("Names carried forward", "N2 5Y", "comes back"):
        assert shown in repr(dc.tabulate(history))
    assert len(dc.plot.through_time(history, ax=Figure().add_subplot()).lines) == 2

    command = ("calibrate", pool, files[1], "--rate", "3%", "--carry-forward")
    outputs = ("--json", "--report", tmp_path / "page.html")
    record = json.loads(run(*command, "--dates", ",".join(SKEWS), *outputs).stdout)
    assert [(x["name"], x["source"]) for x in record["fills"]] == [("N1", "2025-11-19")]
    assert [x["name"] for x in record["jumps"]] == [x.name for x in history.jumps]
    page = (tmp_path / "page.html").read_text()
    assert (page.count("Names carried forward"), page.count("N2 5Y")) == (1, 1)
    assert "only with --dates" in run(*command, "--date", DAYS[0], status=2).stderr


def test_a_dict_of_fits_explains_as_each_does_alone(files):
    history = dc.calibrate_history(dc.BaseCorrelation(), *files, FLAT, dates=DAYS[:2])
    fits, trade = [*history.fits.values()], dc.Tranche(dc.Pool(names(4)), 0, 0.1, "1Y")
    book = dc.Book({"own": trade, "held": trade}, tags={"own": {"model": "index"}})
    days = [(fit.market, {"index": fit, "held": fits[0].model}) for fit in fits]
    result = dc.explain(book, *days, greeks=False, by_name=False)
    was, now = (dc.price(trade, fit.market, fit.model).pv for fit in fits)
    held = dc.price(trade, fits[1].market, fits[0].model).pv
    assert_within(result.total, [now - was, held - was], atol=1e-13)
    assert_within(result.revaluation.model, [now - held, 0], atol=1e-13)
