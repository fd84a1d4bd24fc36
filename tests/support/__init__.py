"""Stand-in markets, ways to bump them, and comparisons."""

import re
from decimal import Decimal
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import diffcdo as dc

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
DATE = "2025-11-19"
FLAT = dc.DiscountCurve.flat(0.03)


def long_but(quick, cases):
    """Test cases, of which all but the `quick` ones are marked `long`."""
    return chosen(cases, quick=quick, long=cases)


def chosen(cases, *, quick=(), long=()):
    """Test cases from a cross. Those that are neither `quick` nor `long` only pair parts that are
    each checked already, so are marked `cross`, which CI does not run."""
    assert {*quick, *long} <= {*cases}

    def marks(case):
        return () if case in quick else pytest.mark.long if case in long else pytest.mark.cross

    return [pytest.param(case, marks=marks(case)) for case in cases]


def names(count):
    return [f"N{i}" for i in range(count)]


def stand_in_quotes(count, recoveries=0.4, date=DATE):
    """Rising curves at 1Y, 3Y and 5Y. The second name has no 3Y quote."""
    spreads = np.outer(np.geomspace(0.004, 0.04, count), [0.7, 0.9, 1.0])
    spreads[1, 1] = np.nan
    return dc.CdsQuotes(names(count), ["1Y", "3Y", "5Y"], spreads, recoveries, date=date)


def flat_market(hazards, recoveries=0.4, rate=0.03, conventions="market"):
    discount = dc.DiscountCurve.flat(rate)
    return dc.Market.from_hazards(
        names(len(hazards)), hazards, recoveries, discount, date=DATE, conventions=conventions
    )


def bumped(tree, field, amount):
    return eqx.tree_at(lambda t: getattr(t, field), tree, getattr(tree, field) + amount)


def unit(shape, *index):
    result = np.zeros(shape)
    result[index] = 1
    return result


def central(function, step):
    return (np.asarray(function(step)) - np.asarray(function(-step))) / (2 * step)


def assert_within(actual, expected, *, rtol=0.0, atol=0.0, what=""):
    """Each entry is within atol + rtol |expected|. Unlike NumPy's defaults, a NaN fails even if it
    is on both sides, and a tolerance that is not given is 0."""
    __tracebackhide__ = True
    assert np.size(actual), f"there is nothing to compare {what}"
    np.testing.assert_allclose(  # noqa: TID251
        actual, expected, rtol=rtol, atol=atol, equal_nan=False, err_msg=what
    )


def assert_close(actual, expected, rtol=1e-5):
    """Relative to the largest expected entry, since some entries are zero."""
    __tracebackhide__ = True
    scale = np.abs(expected).max()
    assert 0 < scale < np.inf
    assert_within(actual, expected, atol=rtol * scale)


def assert_as_recorded(results, record, wider=None):
    """Each array is within 1e-9 of its largest recorded entry, or its field's `wider` tolerance.
    Every field that differs is reported."""
    __tracebackhide__ = True
    rounding = 1e-15  # for an array that is 0 but for rounding. Notionals are about 1.
    assert not set(record) - set(results)
    faults = []
    for field, expected in record.items():
        found = results[field]
        if isinstance(expected, str):
            assert found == expected, field
            continue
        assert np.shape(found) == np.shape(expected), field
        scale, error = np.abs(expected).max(), np.abs(np.asarray(found) - expected).max()
        if not error <= max((wider or {}).get(field, 1e-9) * scale, rounding):
            faults.append(f"{field} is off by {error:.2e}, where its largest entry is {scale:.2e}")
    assert not faults, "\n".join(faults)


def numbers_in(text):
    return re.findall(r"-?\d+(?:\.\d*)?(?:e[-+]\d+)?|\bnan\b", re.sub(r"(?<=\d),(?=\d)", "", text))


def assert_printed(printed, known, words=True):
    """The same words and numbers, but that the last decimal may round the other way."""
    __tracebackhide__ = True
    what = f"it printed:\n{printed}"
    assert len(numbers_in(printed)) == len(numbers_in(known)), what
    if words:
        assert re.findall("[A-Za-z]{2,}", printed) == re.findall("[A-Za-z]{2,}", known), what
    for actual, expected in zip(numbers_in(printed), numbers_in(known), strict=True):
        # NumPy prints a float that is whole to eight decimals as "0."
        place = -8 if expected.endswith(".") else Decimal(expected).as_tuple().exponent
        rounding = 1.01 * 10.0**place if place < 0 else 0
        assert_within(float(actual), float(expected), rtol=1e-9, atol=rounding, what=what)


def scenarios_of(problem):
    """The quadrature rule that a prepared problem's engine sums over."""
    problem = jax.tree.map(jax.numpy.asarray, problem)
    return problem.bound.defaults(problem.payoff, problem.curves).scenarios(
        problem.payoff.dates.times
    )


class Compilations:
    """Counts the programs that are compiled within a `with` block."""

    def __enter__(self):
        self.count, self.names = 0, []
        jax.monitoring.register_event_duration_secs_listener(self._listen)
        return self

    def __exit__(self, *_):
        jax.monitoring.unregister_event_duration_listener(self._listen)

    def _listen(self, event, duration, fun_name=None, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            self.count += 1
            self.names.append(fun_name)
