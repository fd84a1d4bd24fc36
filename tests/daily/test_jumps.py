"""The rule for jumps, on series whose jumps were put there."""

import datetime as dt

import numpy as np
import pytest

from diffcdo.daily.jumps import Series, jumps_of

DAYS = [dt.date(2025, 11, 1) + dt.timedelta(k) for k in range(30)]


def found(kind, values, market=None):
    logs = dict(zip(DAYS, np.zeros(30) if market is None else market, strict=True))
    values = dict(zip(DAYS, values, strict=False))
    jumps = jumps_of(Series(kind, "x"), values, lambda first, second: logs[second] - logs[first])
    return [(DAYS.index(jump.date), jump.returns) for jump in jumps]


@pytest.mark.parametrize("seed", range(4))
def test_a_bad_mark_and_a_step_are_found_but_not_a_leveraged_move_of_the_market(seed):
    rng = np.random.default_rng(seed)
    spike, crash, step = rng.integers([2, 12, 22], [9, 19, 29])
    days = np.arange(30)
    market = rng.normal(0, 0.01, 30).cumsum() + 0.4 * (days >= crash)
    own = 2 * market + rng.normal(0, 0.01, 30) - 0.4 * (days == spike) + 0.4 * (days >= step)
    assert found("tranche", 0.02 * np.exp(own), market) == [(spike, True), (step, False)]


@pytest.mark.parametrize(
    ("kind", "values", "expected"),
    [
        ("correlation", [0.5, 0.5, 0.56], [(2, False)]),
        ("correlation", [0.5, 0.46, 0.52, 0.5], []),
        ("correlation", [0.5, 0.6, 0.5, 0.6, 0.5], [(1, True), (3, True)]),
        ("tranche", [4e-4, 7e-4, 4e-4], []),
        ("name", [0.01], []),
    ],
)
def test_short_series(kind, values, expected):
    assert found(kind, values) == expected
