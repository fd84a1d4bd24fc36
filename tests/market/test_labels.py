"""Whatever is given by name is matched by name."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from support import DATE, FLAT, assert_within, flat_market, long_but, names

import diffcdo as dc

NAMES, TENORS = names(3), ["1Y", "3Y"]
MARKET, LEVELS = flat_market([0.02, 0.05, 0.1]), np.array([0.1, 0.2, 0.3])
GRID, MATRIX = np.outer(LEVELS, [0.1, 0.15]), np.where(np.eye(3), 1, np.outer(LEVELS, LEVELS))


def series(values):
    return pd.Series(values, NAMES).iloc[[2, 0, 1]]


def frame(values, columns):
    return pd.DataFrame(values, NAMES, columns).iloc[[1, 2, 0], ::-1]


def labelled(values, form):
    if np.ndim(values) == 1:
        return series(values) if form == "pandas" else series(values).to_dict()
    found = frame(values, NAMES if values is MATRIX else ["12M", "3 Yr"])
    return found if form == "pandas" else found.to_dict("index")


BUILDERS = {
    "pool": lambda x: dc.Pool(NAMES, x(LEVELS)),
    "quotes": lambda x: dc.CdsQuotes(NAMES, TENORS, x(GRID), x(LEVELS), date=DATE),
    "upfronts": lambda x: dc.CdsQuotes.from_upfronts(
        NAMES, TENORS, x(GRID), 0.4, coupons=x(LEVELS), date=DATE
    ),
    "hazards": lambda x: dc.Market.from_hazards(NAMES, x(LEVELS), x(LEVELS), FLAT, date=DATE),
    "curves": lambda x: dc.Market.from_hazards(NAMES, x(GRID), 0.4, FLAT, date=DATE, tenors=TENORS),
    "cds": lambda x: dc.Cds(NAMES, "1Y", coupon=x(LEVELS), notional=x(LEVELS)),
    "matrix": lambda x: dc.GaussianCopula(x(MATRIX), names=NAMES),
    "loadings": lambda x: dc.StudentTCopula(loadings=x(LEVELS), dof=4, names=NAMES),
}


@pytest.mark.parametrize("form", ["pandas", "dict"])
@pytest.mark.parametrize("kind", BUILDERS)
def test_labels_in_another_order_give_the_same(kind, form):
    build = BUILDERS[kind]
    assert eqx.tree_equal(build(lambda values: labelled(values, form)), build(lambda x: x))


def test_a_dict_or_a_series_is_a_pool_with_its_weights():
    for given in ({"A": 1, "B": 3}, pd.Series({"A": 1, "B": 3})):
        assert eqx.tree_equal(dc.Pool(given), dc.Pool(["A", "B"], [1, 3]))
    for given in ({"A": "IG", "B": "HY"}, pd.Series(["A", "B"], ["x", "y"])):
        assert eqx.tree_equal(dc.Pool(given), dc.Pool(["A", "B"]))
    assert dc.Pool(NAMES, pd.Series(LEVELS, [7, 3, 5])).notionals.tolist() == LEVELS.tolist()


def dic(alpha):
    return dc.DefaultIndicatorCopula("1Y", np.exp(np.linspace(-3, 4, 8)), alpha=alpha)


MODELS = {
    "loadings": lambda x: dc.GaussianCopula(loadings=x(3 * LEVELS)),
    "alpha": lambda x: dic(x(30 * LEVELS)),
    "factors": lambda x: dc.MultiFactorDIC(
        {"a": dic(x(30 * LEVELS)), "b": dic(0.2)}, series(list("aba")), 0.5
    ),
    "cs": lambda x: dc.ConditionalSurvival(
        [dc.PolyaProcess(1, 0.05, nodes=3)],
        loadings=pd.DataFrame(x(LEVELS)) if x is series else LEVELS[:, None],
    ),
}


@pytest.mark.parametrize("kind", long_but({"alpha"}, MODELS))
def test_a_model_s_labels_are_matched_to_the_market(kind):
    trades = dc.Tranche(dc.Pool(NAMES, [1, 2, 4]), 0.3, 0.6, "6M")
    found, expected = (
        dc.price(trades, MARKET, MODELS[kind](x), engine=dc.Exact()).pv for x in (series, np.array)
    )
    assert_within(found, expected, rtol=1e-12)


def test_labels_that_do_not_match_are_named():
    with pytest.raises(dc.InputError, match="notionals has no entry for 'N1', though it has 'n1'"):
        dc.Pool(NAMES, pd.Series(LEVELS, ["N0", "n1", "N2"]))
    with pytest.raises(dc.InputError, match="more than one entry for 'N0'"):
        dc.Pool(NAMES[:2], pd.Series(LEVELS, ["N0", "N1", "N0"]))
    with pytest.warns(UserWarning, match="is taken in the order given"):
        dc.Pool(NAMES, pd.Series(LEVELS, list("abc")))


def test_a_default_that_is_like_another_name_gets_a_warning():
    with pytest.warns(UserWarning, match="no name 'n1', and 'N1' stays alive"):
        MARKET.with_defaults({"n1": 0.2})
    assert MARKET.with_defaults(pd.Series({"N7": 0.2})).defaults.names == ("N7",)


def test_traced_values_keep_their_labels():
    slopes = jax.grad(lambda x: dc.Pool(["A", "B"], {"B": x, "A": 1.0}).notionals[1] ** 2)(3.0)
    assert slopes == 6
