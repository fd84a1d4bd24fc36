"""The comparison that the other tests rest on."""

import numpy as np
import pytest
from support import assert_as_recorded, assert_close, assert_within


@pytest.mark.parametrize("compare", [assert_within, assert_close])
@pytest.mark.parametrize(
    ("actual", "expected"),
    [([1, np.nan], [1, np.nan]), ([1, np.nan], [1, 1]), ([1, 1], [1, np.nan])],
)
def test_nan_fails(compare, actual, expected):
    with pytest.raises(AssertionError):
        compare(actual, expected, rtol=1)


def test_only_the_given_tolerance_applies():
    assert_within(1 + 1e-9, 1, atol=2e-9)
    with pytest.raises(AssertionError):
        assert_within(1 + 1e-9, 1, atol=1e-12)


def test_an_empty_comparison_fails():
    with pytest.raises(AssertionError, match="nothing to compare"):
        assert_within([], [])


@pytest.mark.parametrize("found", [{"x": [1, 2 + 3e-9]}, {"x": [1, np.nan]}, {"x": 1}, {}])
def test_a_result_that_is_not_as_recorded_fails(found):
    assert_as_recorded({"x": [1 + 1e-9, 2]}, {"x": [1, 2]})
    with pytest.raises(AssertionError):
        assert_as_recorded(found, {"x": [1, 2]}, wider={"y": 1})
