import datetime as dt

import jax
import numpy as np
import pytest
from support import DATE, assert_close, assert_within, central, unit

import diffcdo as dc

TODAY = dt.date.fromisoformat(DATE)  # a Wednesday, so spot is Friday the 21st
TENORS = ["1W", "6M", "18M", "2Y"]


def factors(curve, *days):
    years = [(dt.date.fromisoformat(day) - TODAY).days / 365 for day in days]
    return np.asarray(curve.discount_factor(years))


@pytest.mark.parametrize("level", [0.04, -0.006])
def test_par_rates_are_repriced_on_dates_worked_out_from_a_calendar(level):
    rates = level + np.array([0, 0.001, 0.003, 0.002])
    curve = dc.DiscountCurve.from_par_rates(
        TENORS, rates, ["ois", "deposit", "ois", "swap"], date=DATE
    )
    # 21 November 2026 and 2027 fall on weekends.
    days = ["2025-11-21", "2025-11-28", "2026-05-21", "2026-11-23", "2027-05-21", "2027-11-22"]
    spot, week, *halves = factors(curve, *days)
    par = [
        (spot / week - 1) * 360 / 7,
        (spot / halves[0] - 1) * 360 / 181,
        (spot - halves[2]) * 360 / (181 * halves[0] + 365 * halves[2]),
        (spot - halves[3]) * 360 / np.dot([180, 182, 178, 181], halves),
    ]
    assert_within(par, rates, atol=1e-13)


def test_conventions_can_be_changed():
    options = {"spot_days": 0, "swap_months": 12, "day_count": "ACT/365F", "date": DATE}
    curve = dc.DiscountCurve.from_par_rates(["6M", "1Y"], 0.05, ["deposit", "swap"], **options)
    expected = [1 / (1 + 0.05 * 181 / 365), 1 / 1.05]
    assert_within(factors(curve, "2026-05-19", "2026-11-19"), expected, rtol=1e-13)


def test_a_month_end_rolls_back_rather_than_into_the_next_month():
    curve = dc.DiscountCurve.from_par_rates("1M", 0.03, "deposit", date="2026-01-28")
    assert curve.times == ((dt.date(2026, 2, 27) - dt.date(2026, 1, 28)).days / 365,)


def test_the_curve_is_differentiable_in_its_par_rates():
    def zeros(rates):
        return dc.DiscountCurve.from_par_rates(TENORS, rates, "ois", date=DATE).rates

    rates = np.array([0.03, 0.031, 0.029, 0.033])
    expected = [central(lambda h, k=k: zeros(rates + h * unit(4, k)), 1e-5) for k in range(4)]
    assert_close(jax.jit(jax.jacrev(zeros))(rates).T, expected, 1e-7)


def test_zero_rates():
    ends, days = ["1Y", "2027-11-19"], ["2026-11-19", "2027-11-19"]
    continuous = dc.DiscountCurve.from_zero_rates(ends, [-0.005, 0.02], date=DATE)
    annual = dc.DiscountCurve.from_zero_rates(ends, [-0.005, 0.02], date=DATE, compounding=1)
    assert_within(factors(continuous, *days), np.exp([0.005, -0.04]), rtol=1e-7)
    assert_within(factors(annual, *days), [1 / 0.995, 1.02**-2], rtol=1e-7)


def test_files_of_rates_in_any_order(tmp_path):
    path = tmp_path / "curve.csv"
    path.write_text("tenor,zero_rate_pct\n2Y,2\n1W,-0.5\n")
    np.testing.assert_array_equal(dc.read_discount_curve(path, date=DATE).rates, [-0.005, 0.02])
    path.write_text("tenor,instrument,par_rate_pct\n2Y,Swap,3.1\n6M,deposit,3.5\n")
    built = dc.DiscountCurve.from_par_rates(
        ["6M", "2Y"], [0.035, 0.031], ["deposit", "swap"], date=DATE
    )
    np.testing.assert_array_equal(dc.read_discount_curve(path, date=DATE).rates, built.rates)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tenor,par_rate_pct\n1Y,3\n", "give ReadOptions.instrument"),
        ("tenor,instrument,par_rate_pct\n1Y,future,3\n", "row 2: column 'instrument' is 'future'"),
        ("tenor,zero_rate_pct\n1Y,3\n12M,3\n", "12M is not after 1Y"),
        ("tenor,zero_rate_pct\nsoon,3\n", "row 2: column 'tenor' is 'soon'"),
        ("tenor,zero_rate_pct\n1Y,335\n", "row 2: column 'zero_rate_pct' is '335'"),
        ("tenor,zero_rate_pct,par_rate_pct\n1Y,3,3\n", "has both"),
        ("tenor,instrument,par_rate_pct\n0D,ois,3\n", "does not end after its start"),
        ("tenor,instrument,par_rate_pct\n9Y,ois,1\n10Y,ois,30\n", "reprices the ois of 10Y"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*check its unit")
def test_a_bad_file_is_refused_with_its_cause(tmp_path, text, message):
    (tmp_path / "curve.csv").write_text(text)
    with pytest.raises(dc.InputError, match=message):
        dc.read_discount_curve(tmp_path / "curve.csv", date=DATE)
