"""Named cases, whose results in release 0.1.0 are kept in data/released-results.json.

They use only the public interface. To change one is to record it again, with record_release.py.
"""

import functools
import itertools
import warnings

import jax
import numpy as np

import diffcdo as dc

DATE, KEY = "2025-11-19", jax.random.key(7)
DISCOUNT = dc.DiscountCurve.from_zero_rates(["3M", "1Y"], [0.04, 0.03], date=DATE)
RECOVERIES = [0.1, 0.3, 0.4, 0.45, 0.6]


def market_of(count, recoveries, conventions="mid-period"):
    hazards = np.outer(np.geomspace(0.05, 0.8, count), [0.8, 1.0])
    names, terms = [f"N{i}" for i in range(count)], {"date": DATE, "conventions": conventions}
    return dc.Market.from_hazards(
        names, hazards, recoveries, DISCOUNT, tenors=["3M", "1Y"], **terms
    )


MARKET = market_of(5, RECOVERIES)
NAMES = MARKET.names
POOL, LEFT, RIGHT = dc.Pool(NAMES), dc.Pool(NAMES[:3]), dc.Pool(NAMES[2:])
TERMS = {"maturity": "6M", "coupon": 0.05, "upfront": 0.02, "notional": 3.0}  # two periods


def tranches(pool=POOL, **terms):
    """No strike is a possible loss, where the value has a corner."""
    return dc.Tranche(pool, [0, 0.153], [0.153, 0.487], **TERMS | terms)


def baskets(pool=POOL, **terms):
    return dc.NthToDefault(pool, [1, 2], **TERMS | terms)


TRIGGERS = [dc.Trigger(pool, n, fixed_recovery=0.3) for pool, n in ((LEFT, 1), (RIGHT, 2))]
PRODUCTS = {
    "tranche": tranches(dc.Pool(NAMES, [1, 2, 1, 1.5, 1])),
    "basket": baskets(),
    "nested_tranche": tranches(dc.Pool([dc.Layer(p, 0.11, 0.43) for p in (LEFT, RIGHT)], [2, 1])),
    "nested_basket": baskets(dc.Pool(TRIGGERS)),
}
ENGINES = {
    "exact": dc.Exact(),
    "normal": dc.ConditionalNormal(),
    "large_pool": dc.LargePool(),
    "semi_analytic": dc.SemiAnalytic(KEY, paths=256),
    "monte_carlo": dc.MonteCarlo(KEY, paths=1024),
}
EXACT, NORMAL, SIMULATION = ENGINES["exact"], ENGINES["normal"], ENGINES["monte_carlo"]

LOADINGS = np.c_[np.linspace(0.3, 0.7, 5), np.linspace(0.5, -0.4, 5)]
MATRIX = np.where(np.eye(5), 1, LOADINGS @ LOADINGS.T)
GAUSSIAN = dc.GaussianCopula(0.3)
SURFACE = dc.BaseCorrelation([0.1, 0.3, 0.55], "6M", [0.2, 0.3, 0.45])
INDEX = dc.ReferenceIndex(SURFACE, POOL, market_of(5, 0.35))


def dic(slope):
    values = np.exp(np.outer([slope, 1.1 * slope], np.linspace(-3, 4, 8)))
    return dc.DefaultIndicatorCopula(["3M", "1Y"], values, armageddon=0.01)


def joined_dic(exposures, **slopes):
    factors = {label: dic(slope) for label, slope in slopes.items()}
    return dc.MultiFactorDIC(factors, dict(zip(NAMES, exposures, strict=True)), 0.6)


MODELS = {
    "gaussian": GAUSSIAN,
    "loadings": dc.GaussianCopula(loadings=LOADINGS[::-1, 0], names=NAMES[::-1]),
    "components": dc.GaussianCopula(MATRIX, components=2, nodes=16),
    "full_matrix": dc.GaussianCopula(MATRIX),
    "student_t": dc.StudentTCopula(0.3, dof=4, nodes=16),
    "double_t": dc.DoubleTCopula(0.3, market_dof=4, name_dof=6),
    "random_loadings": dc.RandomFactorLoadings([0.9, 0.6, 0.3], [-1.5, 0.2]),
    "clayton": dc.ClaytonCopula(0.6),
    "gumbel": dc.GumbelCopula(1.7),
    "frank": dc.FrankCopula(6.0),
    "cs": dc.ConditionalSurvival([dc.PolyaProcess(1.5, 0.01, nodes=4)]),
    "dic": dic(1.0),
    "two_factor_dic": joined_dic("ababa", a=1.0, b=0.8),
    "three_factor_dic": joined_dic("abcab", a=1.0, b=0.8, c=0.9),
    "mixed_dic": joined_dic([*"abab", {"a": 0.3, "b": 0.7}], a=1.0, b=0.8),
    "base_correlation": SURFACE,
    "loss_interpolation": dc.BaseCorrelation(
        SURFACE.strikes, "6M", SURFACE.correlations, interpolation="expected-loss"
    ),
    "atm_mapping": dc.MappedBaseCorrelation(INDEX, "at-the-money", extrapolation="flat"),
    "loss_mapping": dc.MappedBaseCorrelation(INDEX, "tranche-loss", extrapolation="flat"),
}

FIELDS = (
    *("pv", "par_spread", "upfront", "dirty_upfront", "price", "accrued", "cash_settlement"),
    *("protection_leg", "annuity", "expected_loss", "outstanding", "realised_loss"),
)
FIELDS_WITH_ERRORS = ("pv", "par_spread", "upfront", "protection_leg", "annuity", "expected_loss")
LAZY_GREEKS = (
    *("jump_to_default", "theta", "recovery", "ir01", "index_gamma", "hedge_notional"),
    *("index_delta", "proportional_index_delta", "hedge_ratio", "expected_loss_delta"),
)


def fields_of(result, fields, prefix=""):
    found = {prefix + field: getattr(result, field) for field in fields}
    return {field: value for field, value in found.items() if value is not None}


def valuation_results(value, prefix=""):
    results = fields_of(value, (*FIELDS, "engine"), prefix)
    if value.standard_error is not None:
        results |= fields_of(value.standard_error, FIELDS_WITH_ERRORS, prefix + "error.")
    return results


def model_results(model, prefix):
    leaves = jax.tree.leaves_with_path(model)
    return {prefix + jax.tree_util.keystr(path): leaf for path, leaf in leaves}


def greek_results(risk, measures):
    results = fields_of(risk, ("cs01", *measures)) | model_results(risk.model, "model")
    if (errors := risk.standard_error) is not None:
        results |= fields_of(errors, ("cs01", "cs01_by_name", "total_cs01"), "error.")
        results |= model_results(errors.model, "error.model")
    return results


def case(trades, market=MARKET, model=GAUSSIAN, engine=EXACT, greeks=True, measures=()):
    def results():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the normal approximation is poor")
            found = valuation_results(dc.price(trades, market, model, engine=engine))
            if greeks:
                found |= greek_results(dc.greeks(trades, market, model, engine=engine), measures)
        return found

    return results


def has_greeks(model, engine, product):
    """Greeks take most of the compiling, so the models take turns with baskets and nested pools.
    Factors that move in time have a method of their own for baskets."""
    turn = (list(MODELS).index(model) + (engine == "monte_carlo")) % 3
    return (
        model == "gaussian"
        or product in ("tranche", ("basket", "nested_tranche", "nested_basket")[turn])
        or (product == "basket" and model in ("cs", "dic"))
    )


def pairing(model, engine, product):
    greeks = has_greeks(model, engine, product)
    return case(PRODUCTS[product], MARKET, MODELS[model], ENGINES[engine], greeks)


def with_recovery(recovery, engine):
    return case(tranches(), model=dc.GaussianCopula(0.3, recovery=recovery), engine=engine)


def on_14_names(recoveries, notionals):
    market = market_of(14, recoveries)
    return case(tranches(dc.Pool(market.names, notionals)), market)


@functools.cache
def traded_market():
    """Bootstrapped under market conventions, with a gap in the quotes and an index basis."""
    spreads = np.outer(np.geomspace(0.02, 0.2, 5), [0.8, 1.0])
    spreads[1, 0] = np.nan
    market = dc.bootstrap(
        dc.CdsQuotes(NAMES, ["6M", "1Y"], spreads, RECOVERIES, date=DATE), DISCOUNT
    )
    return dc.adjust_to_index(market, dc.TrancheQuotes(POOL, 0, 1, "1Y", running=0.09))


def traded(trades, defaults=None, **settings):
    def results():
        market = traded_market().with_defaults(defaults) if defaults else traded_market()
        return case(trades, market, **settings)()

    return results


def book():
    trades = {
        "tranches": tranches(),
        "short": dc.Tranche(LEFT, 0.1, 0.4, "9M", coupon=0.01, notional=-2),
        "basket": dc.NthToDefault(RIGHT, 2, **TERMS),
        "squared": dc.Tranche(PRODUCTS["nested_tranche"].pool, 0.153, 0.487, **TERMS),
        "cds": dc.Cds("N1", **TERMS),
        "index": dc.CdsIndex(POOL, **TERMS),
    }
    result = dc.price_book(dc.Book(trades), MARKET, GAUSSIAN, engine=EXACT)
    labels = {"ids": " ".join(result.ids), "engines": " ".join(result.engines)}
    risks = fields_of(result, ("cs01", "net_cs01", "correlation"))
    return labels | fields_of(result.values, FIELDS) | risks


def counterparty(engine):
    result = dc.counterparty_risk(tranches(RIGHT), MARKET, GAUSSIAN, seller="N1", engine=engine)
    return (
        fields_of(result, ("adjustment", "standard_error"))
        | valuation_results(result.risk_free, "risk_free.")
        | valuation_results(result.risky, "risky.")
    )


def quanto():
    terms = {"home": LEFT, "foreign": RIGHT, "volatility": 0.2, "correlation": 0.5}
    model = MODELS["two_factor_dic"]
    return valuation_results(dc.quanto_price(tranches(), MARKET, model, engine=EXACT, **terms))


def distribution(engine):
    """Under the exact engine the atoms themselves, and otherwise what follows from them."""
    found, levels = dc.loss_distribution(POOL, MARKET, GAUSSIAN, "6M", engine=engine), [0.5, 0.95]
    return fields_of(
        found, ("mean", "losses", "probabilities") if engine is EXACT else ["mean"]
    ) | {
        "quantile": found.quantile(levels),
        "expected_shortfall": found.expected_shortfall(levels),
    }


SENIOR = dc.Tranche(POOL, [0, 0.153, 0.71], [0.153, 0.71, 1], **TERMS)  # recoveries amortise it
PAST = {"N2": 0.25}
SOBOL = dc.MonteCarlo(KEY, paths=1024, sobol=True, importance_sampling=True)

# Each gives a dictionary of arrays and strings, or raises `InputError`.
CASES = {
    "cds": case(dc.Cds(["N0", "N3"], **TERMS), model=None),
    "cds_index": traded(dc.CdsIndex(POOL, **TERMS), model=None),
    "markdown_recovery-exact": with_recovery(dc.MarkdownRecovery(0.05), EXACT),
    "discrete_recovery-normal": with_recovery(dc.DiscreteRecovery(), NORMAL),
    "cumulative_normal_recovery-monte_carlo": with_recovery(
        dc.CumulativeNormalRecovery(0.5, 0.2), SIMULATION
    ),
    "fixed_recovery-tranche": case(tranches(fixed_recovery=0.2)),
    "fixed_recovery-basket": case(baskets(fixed_recovery=0.2)),
    "two_maturities": case(tranches(maturity=["6M", "1Y"])),
    "counted_kernel": on_14_names(0.4, 1.0),
    "lattice_kernel": on_14_names(np.linspace(0.1, 0.6, 14), np.sqrt(np.arange(1, 15))),
    "sobol_and_importance_sampling": case(tranches(), engine=SOBOL),
    "index_basis": traded(SENIOR),
    "past_default-tranche": traded(SENIOR, PAST),
    "past_default-monte_carlo": traded(SENIOR, PAST, engine=SIMULATION),
    "past_default-basket": traded(baskets(), PAST),
    "lazy_greeks": traded(SENIOR, measures=LAZY_GREEKS),
    "book": book,
    "counterparty_risk-exact": functools.partial(counterparty, EXACT),
    "counterparty_risk-monte_carlo": functools.partial(counterparty, SIMULATION),
    "quanto_price": quanto,
    "loss_distribution-exact": functools.partial(distribution, EXACT),
    "loss_distribution-monte_carlo": functools.partial(distribution, SIMULATION),
}
CASES |= {"-".join(key): pairing(*key) for key in itertools.product(MODELS, ENGINES, PRODUCTS)}
