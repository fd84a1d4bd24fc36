"""A history's files: each is read once, and an odd date costs only that date."""

import datetime as dt
from collections import Counter

import pytest
from support import FLAT, assert_within
from support.files import CASES

import diffcdo as dc
from diffcdo.daily.dated import Files, read_files, short_of_names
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
