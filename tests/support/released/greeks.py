"""Every measure of `greeks` on a few pairings, one for each path through the library.

data/greeks-924f1c1.json has their results in that release. They use only the public interface. To
change one is to record it again, with record_release.py.
"""

import numpy as np

import diffcdo as dc
from support.released.cases import (
    DATE,
    DISCOUNT,
    KEY,
    LAZY_GREEKS,
    NAMES,
    POOL,
    RECOVERIES,
    fields_of,
    greek_results,
    model_results,
    valuation_results,
)

MEASURES = (*LAZY_GREEKS, "vega", "correlation")
TERMS = {"coupon": 0.05, "upfront": 0.02, "notional": [3.0, -2.0]}

# A skew, and the index. The equity tranche is quoted as an upfront, and the rest as spreads.
QUOTES = dc.TrancheQuotes(
    POOL,
    [0, 0.11, 0.29, 0],
    [0.11, 0.29, 0.53, 1],
    "1Y",
    running=[0.05, 0.11, 0.0206, 0.075],
    upfront=[0.395, 0, 0, 0],
    bid_ask=[0.01, 0.002, 0.0005, 0.0001],
)
BESPOKE = dc.Tranche(POOL, [0.05, 0.153, 0.21, 0.33], [0.153, 0.37, 0.47, 0.9], "1Y", coupon=0.03)


def market():
    """Bootstrapped under market conventions, with a gap in the quotes."""
    spreads = np.outer(np.geomspace(0.02, 0.2, 5), [0.8, 1.0])
    spreads[1, 0] = np.nan
    return dc.bootstrap(dc.CdsQuotes(NAMES, ["6M", "1Y"], spreads, RECOVERIES, date=DATE), DISCOUNT)


def with_basis():
    return market().with_basis(dc.IndexBasis(np.array([0.9]), ("1Y",), NAMES))


def results(trades, market, model, engine=None, lacks=()):
    """`lacks` names the measures that the release refuses for this pairing."""
    priced = model.model if isinstance(model, dc.Fit) else model
    value = dc.price(trades, market, priced, engine=engine)
    risk = dc.greeks(trades, market, model, engine=engine)
    found = valuation_results(value) | greek_results(risk, [x for x in MEASURES if x not in lacks])
    if risk.standard_error is not None:
        found |= fields_of(risk.standard_error, ["correlation"], "error.")
    return found | (fields_of(risk, ["quote01"]) if isinstance(model, dc.Fit) else {})


def two_maturities():
    pool = dc.Pool(NAMES, [1, 2, 1, 1.5, 1])
    trades = dc.Tranche(pool, [0, 0.153], [0.153, 0.71], ["6M", "1Y"], **TERMS)
    return results(trades, with_basis(), dc.GaussianCopula(0.3))


def base_correlation_fit():
    """The markdown on a few names has very many scenarios, so the dates and trades are few."""
    terms = {"running": [0.05, 0.0414, 0.06], "upfront": [0.126, 0, 0]}
    quotes = dc.TrancheQuotes(POOL, [0, 0.11, 0], [0.11, 0.37, 1], "3M", **terms)
    fit = dc.calibrate(dc.BaseCorrelation(recovery=dc.MarkdownRecovery(0.05)), quotes, market())
    assert fit.converged
    trades = dc.Tranche(POOL, [0.05, 0.21], [0.21, 0.9], "3M", **TERMS)
    return results(trades, fit.market, fit) | model_results(fit.model, "fitted")


def least_squares_fit():
    """One correlation misses a skew, so `quote01` has a second-order term. A search ends only near
    its minimum, so the measures that must hold to rounding are taken at a fixed model."""
    fit = dc.calibrate(dc.GaussianCopula(), QUOTES, market(), tolerance=0.1)
    assert np.abs(fit.residuals).max() > 0.001
    searched = {"quote01": dc.greeks(BESPOKE, fit.market, fit).quote01}
    searched["searched.correlation"] = fit.model.correlation
    return results(BESPOKE, fit.market, dc.GaussianCopula(0.4)) | searched


def basket():
    trades = dc.NthToDefault(POOL, [1, 2], "1Y", **TERMS)
    return results(trades, market(), dc.GaussianCopula(0.3))


def index_option():
    terms = {"strike_spread": [0.08, 0.06], "side": ["payer", "receiver"]}
    trades = dc.IndexOption(POOL, "3M", "1Y", **terms, **TERMS)
    return results(trades, with_basis(), 0.5, lacks=["correlation"])


def simulation():
    trades = dc.Tranche(POOL, [0, 0.153], [0.153, 0.71], "1Y", **TERMS)
    engine = dc.MonteCarlo(KEY, paths=1024)
    return results(trades, with_basis(), dc.GaussianCopula(0.3), engine, lacks=["index_gamma"])


PAIRINGS = (
    two_maturities,
    base_correlation_fit,
    least_squares_fit,
    basket,
    index_option,
    simulation,
)
CASES = {pairing.__name__: pairing for pairing in PAIRINGS}
