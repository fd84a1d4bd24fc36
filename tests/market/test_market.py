import datetime as dt

import jax
import numpy as np
import pytest
from reference import daily_legs
from support import DATE, FLAT, assert_close, assert_within, bumped, central, names, stand_in_quotes

import diffcdo as dc
from diffcdo.market.dates import maturity_date, to_maturity
from diffcdo.market.schedule import build_schedule

TENORS = ["1Y", "3Y", "5Y"]


def quotes(spreads, recoveries=0.4, date=DATE):
    return dc.CdsQuotes(names(4), TENORS, np.array(spreads) / 1e4, recoveries, date=date)


@pytest.mark.parametrize(
    ("trade", "tenor", "maturity"),
    [
        ("2025-11-19", "5Y", "2030-12-20"),
        ("2026-03-19", "5Y", "2030-12-20"),
        ("2026-03-20", "5Y", "2031-06-20"),
        ("2015-12-19", "6M", "2016-06-20"),
        ("2015-12-20", "6M", "2016-06-20"),
        ("2014-12-19", "1Y", "2015-12-20"),
        ("2014-12-20", "1Y", "2016-03-20"),
    ],
)
def test_tenors_roll_twice_a_year_since_december_2015(trade, tenor, maturity):
    assert str(maturity_date(dt.date.fromisoformat(trade), tenor)) == maturity


def test_tenors_have_one_spelling():
    assert [to_maturity(text) for text in ("60m", " 5 y", "0.5Y", "18M")] == [
        "5Y",
        "5Y",
        "6M",
        "18M",
    ]


@pytest.mark.parametrize(
    ("trade", "days"), [("2009-06-19", 92), ("2009-03-19", 0), ("2009-05-21", 63)]
)
def test_accrual_runs_from_the_last_coupon_to_the_step_in_date(trade, days):
    schedule = build_schedule(dt.date.fromisoformat(trade), [5.0], "market", [])
    assert schedule.accrued[0] * 360 == pytest.approx(days)


@pytest.mark.parametrize("seed", range(6))
def test_bootstrapped_curves_reprice_their_quotes_in_a_daily_sum(seed):
    rng = np.random.default_rng(seed)
    today = dt.date(2025, 9, 20) + dt.timedelta(days=int(rng.integers(0, 89)))
    spreads = np.outer(rng.uniform(5, 900, 4), [1, 1, 1]) * rng.uniform(0.9, 1.1, (4, 3))
    recoveries, rate = rng.uniform(0, 0.7, 4), rng.uniform(-0.02, 0.08)
    market = dc.bootstrap(quotes(spreads, recoveries, today), dc.DiscountCurve.flat(rate))
    hazards = np.asarray(market.hazards)
    ends = [dt.date(year, 12, 20) for year in (2026, 2028, 2030)]
    knots = np.array([0, *((end - today).days / 365 for end in ends)])

    def survival(t):
        return np.exp(-hazards @ np.clip(t - knots[:-1, None], 0, np.diff(knots)[:, None]))

    for tenor, end in enumerate(ends):
        defaults, annuity = daily_legs(today, end, rate, lambda t: 1 - survival(t), survival)
        implied = 1e4 * (1 - recoveries) * defaults / annuity
        assert_within(implied, spreads[:, tenor], rtol=1e-6)


@pytest.mark.parametrize("conventions", ["mid-period", "period-end"])
def test_textbook_hazards_have_their_closed_forms(conventions):
    market = dc.bootstrap(quotes([[100] * 3] * 4), FLAT, conventions=conventions)
    # The spread equates the legs within each quarter, where survival falls by a factor q.
    paid = 0.6 * np.exp(0.03 / 8) - 0.01 / 8 if conventions == "mid-period" else 0.6
    q = paid / (paid + 0.01 / 4)
    assert_within(market.hazards, -4 * np.log(q), rtol=1e-11)


def test_a_missing_tenor_is_as_if_the_name_never_had_it():
    nan = np.nan
    market = dc.bootstrap(quotes([[50, nan, 90], [nan, nan, 90], [50, nan, nan], [0, 0, 0]]), FLAT)
    two = dc.bootstrap(dc.CdsQuotes(["A"], ["1Y", "5Y"], [[0.005, 0.009]], 0.4, date=DATE), FLAT)
    assert_within(market.hazards[0], np.asarray(two.hazards)[0, [0, 1, 1]], rtol=1e-12)
    assert len(set(market.hazards[1].tolist())) == 1
    assert_within(market.hazards[2], two.hazards[0, 0], rtol=1e-12)
    assert not market.hazards[3].any()


def test_hazards_far_above_one():
    market = dc.bootstrap(quotes([[50000, np.nan, np.nan]] * 4, 0.1), FLAT)
    hazard = float(market.hazards[0, 0])

    def survival(t):
        return np.exp(-hazard * t)

    legs = daily_legs(
        dt.date(2025, 11, 19), dt.date(2026, 12, 20), 0.03, lambda t: 1 - survival(t), survival
    )
    assert hazard > 5
    assert 0.9 * legs[0] / legs[1] == pytest.approx(5, rel=1e-4)


def test_every_unreachable_quote_is_reported_with_its_true_range():
    good = [100, 110, 120]
    with pytest.raises(dc.InputError) as error:
        dc.bootstrap(quotes([good, [500, 100, 100], good, [100, np.nan, 9000]]), FLAT)
    _, negative, high = str(error.value).splitlines()
    assert "'N1' at 3Y: 100.00 bp implies a negative hazard" in negative
    assert "'N3' at 5Y: 9000.00 bp is more than any hazard can reach" in high
    low, top = float(negative.split()[-4]), float(high.split()[-2])
    edge = quotes([good, [500, low + 0.01, np.nan], good, [100, np.nan, top - 0.01]])
    hazards = dc.bootstrap(edge, FLAT).hazards
    assert hazards[1, 1] < 1e-5
    assert hazards[3, 2] > 1000


def test_a_traced_unreachable_quote_gives_nan_for_its_name_alone():
    good = [100, 110, 120]
    market = jax.jit(dc.bootstrap)(quotes([good, [500, 100, 100], good, good]), FLAT)
    assert np.isnan(market.hazards).any(1).tolist() == [False, True, False, False]


def test_the_bootstrap_s_derivatives_match_central_differences():
    cds, rng = stand_in_quotes(4), np.random.default_rng(0)
    spreads, recoveries = rng.normal(size=(4, 3)), rng.normal(size=4)

    def hazards(step):
        moved = bumped(
            bumped(cds, "spreads", 0.01 * step * spreads), "recoveries", step * recoveries
        )
        return dc.bootstrap(moved, bumped(FLAT, "rates", step)).hazards

    assert_close(jax.jit(jax.jacfwd(hazards))(0.0), central(hazards, 1e-5), 1e-7)


def test_discount_factors_are_log_linear_and_carry_the_last_forward_rate_on():
    dates = [DATE, "2026-11-19", "2027-11-19"]
    curve = dc.DiscountCurve.from_discount_factors(dates, [1, 1.01, 0.9], date=DATE)
    expected = [1, 1.01**0.5, 1.01, (1.01 * 0.9) ** 0.5, 0.9, 0.9 * 0.9 / 1.01]
    assert_within(curve.discount_factor([0, 0.5, 1, 1.5, 2, 3]), expected, rtol=1e-14)
