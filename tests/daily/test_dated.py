"""A history's files: each is read once, and an odd date costs only that date."""

import contextlib
import datetime as dt
import re
from collections import Counter

import pytest
from support import FLAT, assert_within
from support.files import CASES

import diffcdo as dc
from diffcdo.daily.dated import Files, read_files, short_of_names
from diffcdo.daily.gaps import carried_forward, warn_of_lost_names
from diffcdo.io import quantities, sources

DAYS = [dt.date(2025, 11, day) for day in (19, 20, 21)]


def read(pool, discount=FLAT, **options):
    terms = (dc.ReadOptions(**options), "market", None, None, False)
    return read_files(Files(pool, CASES / "history.csv", discount, *terms))


def pools(tmp_path, members):
    """A word for each date, with a letter for each of its names."""
    days = [DAYS[0] + dt.timedelta(k) for k in range(len(members.split()))]
    rows = [
        f"{day};{x};0,4;80\n" for day, own in zip(days, members.split(), strict=True) for x in own
    ]
    (tmp_path / "in.csv").write_text("date;name;recovery;5Y\n" + "".join(rows))
    files = read(tmp_path / "in.csv")
    return {day: files.pool_on(day) for day in days}


def test_the_work_is_linear_in_the_dates(tmp_path, monkeypatch):
    calls = Counter()

    def counted(function):
        return lambda given: calls.update([function.__name__]) or function(given)

    monkeypatch.setattr(sources, "read_bytes", counted(sources.read_bytes))
    monkeypatch.setattr(quantities, "readings", counted(quantities.readings))
    cells = []
    for dates in (10, 40):
        calls.clear()
        for rows in pools(tmp_path, "ABC " * dates).values():
            assert rows.recoveries().tolist() == [0.4] * 3
        assert calls["read_bytes"] == 2
        cells.append(calls["readings"])
    assert cells[1] <= 4 * cells[0]


@pytest.mark.filterwarnings("ignore:.*the pool (gains|loses)")
@pytest.mark.parametrize(
    ("members", "odd"),
    [
        ("AB AB ABC", []),
        ("AB ABC AB", []),
        ("AB ABC", []),
        ("AB AB ABC ABC ABC", []),
        ("AB AB AC AC", []),
        ("ABC AB ABC ABC", [20]),
        ("ABC ABC AB", [21]),
    ],
)
def test_only_a_date_that_is_short_of_its_neighbours_names_is_lost(tmp_path, members, odd):
    assert [day.day for day in short_of_names(pools(tmp_path, members))] == odd


def pools_with_gaps(tmp_path, members, first=DAYS[0]):
    """As for `pools`. After a letter, ! is a default and ? a blank. A spread is its date's day."""
    days, rows = [first + dt.timedelta(k) for k in range(len(members.split()))], []
    for day, own in zip(days, members.split(), strict=True):
        cells = {"": f"{day.day},", "!": ",0.1", "?": ","}
        rows += [f"{day},{x},0.4,{cells[mark]}\n" for x, mark in re.findall(r"(\w)(\W?)", own)]
    (tmp_path / "in.csv").write_text("date,name,recovery,5Y bp,realised_recovery\n" + "".join(rows))
    files = read(tmp_path / "in.csv")
    return {day: files.pool_on(day) for day in days}


@pytest.mark.parametrize(
    ("members", "expected", "refusal"),
    [
        ("ABC AC ABC", [(20, 19, True)], None),
        ("ABC AB?C AC ABCD", [(20, 19, True), (21, 19, True)], None),
        ("AC ABC AC", [(21, 20, False)], None),
        ("ABC AC AB!C", [], "to 2025-11-20: it has a realised_recovery"),
        ("ABC AB!C AC", [], "to 2025-11-21: it has a realised_recovery"),
        ("ABC ACD ACD", [], "another name has its place"),
        ("ABC" + " AC" * 7, [(day, 19, False) for day in range(20, 25)], "more than 5 dates"),
    ],
)
def test_a_missing_name_takes_its_last_row(tmp_path, members, expected, refusal):
    said = pytest.warns(UserWarning, match=f"did not carry 'B' .*{refusal}")
    with said if refusal else contextlib.nullcontext():
        filled, fills = carried_forward(pools_with_gaps(tmp_path, members))
    assert [(x.date.day, x.source.day, x.returns) for x in fills] == expected
    for fill in fills:
        rows = filled[fill.date]
        assert rows.names[:3] == ["A", "B", "C"]
        spreads = rows.levels(quantities.SPREAD)[1][:3, 0]
        assert_within(1e4 * spreads, [fill.date.day, fill.source.day, fill.date.day], atol=1e-9)
    said = pytest.warns(UserWarning, match="carried 'B' forward, though no later date has a quote")
    with contextlib.nullcontext() if all(x.returns for x in fills) else said:
        warn_of_lost_names(fills)


def test_no_name_is_carried_across_a_roll(tmp_path):
    with pytest.warns(UserWarning, match="to 2026-03-20: the contracts have rolled"):
        assert not carried_forward(pools_with_gaps(tmp_path, "AB A AB", dt.date(2026, 3, 19)))[1]


def test_a_name_that_is_added_gets_a_warning():
    files = read(CASES / "name-added.csv")
    with pytest.warns(UserWarning, match="on 2025-11-21 the pool gains"):
        assert not short_of_names({day: files.pool_on(day) for day in files.dates})


def test_a_broken_row_costs_only_its_date(tmp_path):
    text = (CASES / "pools.csv").read_text()
    (path := tmp_path / "in.csv").write_text(text.replace("46.9,72.1", "46.9") + "TBD,Oak,.4,1,2")
    with pytest.warns(UserWarning, match="row 20 .*'TBD', which is no date"):
        files = read(path)
    assert [len(files.pool_on(day).names) for day in DAYS[::2]] == [6, 6]
    with pytest.raises(dc.InputError, match=r"row 8 \(Alder\): has 4 cells"):
        files.pool_on(DAYS[1])


def test_each_date_has_its_own_curve(tmp_path):
    (across := tmp_path / "in.csv").write_text("Date,5Y\n2025-11-19,3.35%\n2025-11-21,3.4%\n")
    for curves, options in (
        (CASES / "flat-curve-by-date.csv", {}),
        (across, {"instrument": "zero"}),
    ):
        files = read(CASES / "pools.csv", curves, **options)
        for day, rate in ((DAYS[0], 0.0335), (DAYS[2], 0.034)):
            assert_within(files.inputs(files.pool_on(day), day)[1].discount.rates, [rate])
        with pytest.raises(dc.InputError, match="has no rows for 2025-11-20"):
            files.inputs(files.pool_on(DAYS[1]), DAYS[1])
