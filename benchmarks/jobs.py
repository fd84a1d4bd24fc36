"""diffcdo's jobs, for `run.py`. They use only public names, so that a baseline can run them too."""

import datetime as dt
import itertools
import runpy
import warnings
from functools import partial
from importlib.resources import files
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import book_jobs
import future_jobs
import jax
import numpy as np
import scenario_jobs
import terms
from inputs import (
    IG45_STRIKES,
    MEASURES,
    ig45,
    itraxx_s8,
    peng_and_kou,
    stack,
    stand_in_factor,
    stand_in_market,
    three_factor_dic,
)
from stopwatch import Stopwatch

import diffcdo as dc

ORDINALS = ("first", "second", "third")
SHOCKS_BP = (0.2, 0.1, 0)  # end at 0, where `quote01` is taken


def first_order(*inputs: Any, engine: Any = None) -> tuple[jax.Array, jax.Array]:
    risk = dc.greeks(*inputs, engine=engine)
    return risk.cs01, risk.correlation


def prices_and_cs01s(watch: Stopwatch, label: str, *inputs: Any, engine: Any = None) -> None:
    watch.keep("pv", watch.warm(label, lambda: dc.price(*inputs, engine=engine)).pv)
    watch.keep("cs01", watch.warm("all CS01s", lambda: first_order(*inputs, engine=engine))[0])


def three_of_each(
    watch: Stopwatch, trades: dc.Tranche, market: dc.Market, models: list[Any]
) -> dc.Greeks:
    """Three prices and then three `greeks`, on slightly different markets. Returns the last."""
    markets = watch.once("shock the market", lambda: [market.shocked(bp=x) for x in SHOCKS_BP])
    calls = list(zip(ORDINALS, markets, models, strict=True))
    for nth, market, given in calls:
        model = given.model if isinstance(given, dc.Fit) else given
        value = watch.once(f"{nth} `price`", partial(dc.price, trades, market, model))
        watch.keep(f"{nth} pv", value.pv)

    def greeks(market: dc.Market, given: Any) -> tuple[dc.Greeks, jax.Array, jax.Array]:
        risk = dc.greeks(trades, market, given)
        return risk, risk.cs01, risk.correlation

    for nth, market, given in calls:
        risk, cs01, correlation = watch.once(f"{nth} `greeks`", partial(greeks, market, given))
        watch.keep(f"{nth} cs01", cs01)
        watch.keep(f"{nth} correlation", correlation)
    return risk


def morning(watch: Stopwatch, folder: Path) -> None:
    market = watch.once("read and bootstrap", lambda: ig45(folder))
    pool, only_5y = dc.Pool(market.names), dc.ReadOptions(where={"maturity": "5Y"})
    quotes = dc.read_tranche_quotes(folder / "quotes.csv", pool, options=only_5y)
    model = dc.BaseCorrelation(recovery=dc.MarkdownRecovery())
    fit = watch.once("`calibrate`", lambda: dc.calibrate(model, quotes, market))
    trades = stack(pool, [0, 0.04, 0.08, 0.12, 0.2], notional=1e7)
    risk = three_of_each(watch, trades, fit.market, [fit] * 3)
    for name in MEASURES:
        watch.keep(name, watch.once(f"`{name}`", partial(getattr, risk, name)))


def gaussian(watch: Stopwatch, folder: Path) -> None:
    market = watch.once("read and bootstrap", lambda: ig45(folder))
    models = [dc.GaussianCopula(x) for x in (0.3, 0.301, 0.302)]
    three_of_each(watch, stack(dc.Pool(market.names), IG45_STRIKES), market, models)


def fit_and_risk(watch: Stopwatch, model: Any, quotes: dc.TrancheQuotes, market: dc.Market) -> None:
    """Rounding moves a fit, so no result is compared with a baseline's."""
    name = type(model).__name__
    fit = watch.once(f"`calibrate`, of a `{name}`", lambda: dc.calibrate(model, quotes, market))
    if not fit.converged:  # as a user would, to get `quote01`
        fit = watch.once(
            "again, with a tolerance of 50 bp",
            lambda: dc.calibrate(fit, quotes, market, tolerance=0.005),
        )
    bespoke = dc.Tranche(dc.Pool(market.names[:100]), 0.04, 0.08, "4Y", coupon=0.01)
    risk = watch.once("a bespoke's `greeks`", lambda: dc.greeks(bespoke, fit.market, fit))
    watch.once("`quote01`", lambda: risk.quote01)


def dic_risk(watch: Stopwatch, folder: Path) -> None:
    market = ig45(folder)
    quotes = dc.read_tranche_quotes(folder / "quotes.csv", dc.Pool(market.names))
    fit_and_risk(watch, dc.DefaultIndicatorCopula(), quotes, market)


def survival_risk(watch: Stopwatch, _: Path) -> None:
    market = itraxx_s8()
    path = files("diffcdo") / "data" / "itraxx-s8-quotes.csv"
    quotes = dc.read_tranche_quotes(path, dc.Pool(market.names))
    fit_and_risk(watch, dc.ConditionalSurvival(), quotes, market)


def index(watch: Stopwatch, folder: Path) -> None:
    quotes = dc.read_cds_quotes(folder / "pool.csv", date=terms.DATE)
    discount = dc.DiscountCurve.flat(terms.RATE)
    market = watch.warm(terms.BOOTSTRAP, lambda: dc.bootstrap(quotes, discount))
    days = (dt.date.fromisoformat(terms.MATURITY) - dt.date.fromisoformat(terms.DATE)).days
    watch.keep(terms.BOOTSTRAP, 1 - np.asarray(market.survival(days / 365)))
    trades = stack(dc.Pool(market.names), terms.STRIKES, terms.MATURITY)
    inputs = (trades, market, dc.GaussianCopula(terms.CORRELATION))
    watch.keep(terms.PRICES, watch.warm(terms.PRICES, lambda: dc.price(*inputs)).par_spread)
    cs01 = np.asarray(watch.warm(terms.CS01S, lambda: first_order(*inputs))[0])
    watch.keep(terms.CS01S, cs01[:-1, : terms.BUMPED_NAMES, 1].T)
    watch.keep("cs01", cs01)


def krekel(watch: Stopwatch, inputs: Path) -> None:
    folder, date = inputs.parent / "cdx-ig43-2025-02-10", "2025-02-10"
    discount = dc.read_discount_curve(folder / "discount.csv", date=date)
    market = dc.read_market(folder / "pool.csv", discount, date=date)
    strikes, skew = [0.03, 0.07, 0.15], [0.4743590812, 0.5662010436, 0.6936376419]
    model = dc.BaseCorrelation(strikes, "5Y", skew, recovery=dc.DiscreteRecovery())
    trades = stack(dc.Pool(market.names), [0, *strikes, 1], "2029-12-20")
    watch.keep(terms.KREKEL, watch.warm(terms.KREKEL, lambda: dc.price(trades, market, model)).pv)


def options(watch: Stopwatch, folder: Path) -> None:
    rows, names = terms.option_rows(folder), [f"N{k}" for k in range(125)]
    date, maturity = terms.OPTION_DATE, terms.OPTION_MATURITY
    quotes = dc.CdsQuotes(names, [maturity], terms.OPTION_SPREAD, terms.RECOVERY, date=date)
    market = dc.bootstrap(quotes, dc.read_discount_curve(folder / "curve.csv", date=date))
    trades = dc.IndexOption(
        dc.Pool(names),
        [row["expiry"] for row in rows],
        maturity,
        strike_spread=np.array([float(row["strike"]) / 1e4 for row in rows]),
        side=[row["side"] for row in rows],
        coupon=terms.COUPON,
    )
    volatility = np.array([float(row["volatility"]) for row in rows])
    value = watch.warm(terms.OPTIONS, lambda: dc.price(trades, market, volatility))
    watch.keep(terms.OPTIONS, value.upfront)


def basket(watch: Stopwatch, _: Path) -> None:
    names, spreads = [f"N{k}" for k in range(10)], np.array(terms.BASKET_SPREADS)[:, None]
    quotes = dc.CdsQuotes(names, [terms.MATURITY], spreads, terms.RECOVERY, date=terms.DATE)
    market = dc.bootstrap(quotes, dc.DiscountCurve.flat(terms.RATE))
    trade = dc.NthToDefault(dc.Pool(names), terms.BASKET_RANK, terms.MATURITY)
    full = dc.GaussianCopula(np.where(np.eye(10), 1, terms.CORRELATION))
    engine = dc.MonteCarlo(jax.random.key(0), paths=terms.BASKET_PATHS, sobol=False)
    value = watch.warm(terms.BASKET, lambda: dc.price(trade, market, full, engine=engine))
    watch.keep("simulated", value.par_spread)
    exact = dc.price(trade, market, dc.GaussianCopula(terms.CORRELATION))
    watch.keep(terms.BASKET, exact.par_spread)


def unequal(watch: Stopwatch, folder: Path) -> None:
    market = ig45(folder)
    notionals = np.random.default_rng(0).choice([5, 7.5, 10, 12, 15, 20], len(market.names))
    trades, model = stack(dc.Pool(market.names, notionals), IG45_STRIKES), dc.GaussianCopula(0.5)
    prices_and_cs01s(watch, "five prices, with notionals from 5 to 20", trades, market, model)


def markdown(watch: Stopwatch, folder: Path) -> None:
    market, model = ig45(folder), dc.GaussianCopula(0.5, recovery=dc.MarkdownRecovery())
    trades = stack(dc.Pool(market.names), IG45_STRIKES)
    prices_and_cs01s(watch, "five prices, with the markdown", trades, market, model)


def large(watch: Stopwatch, _: Path, names: str, engine: str = "") -> None:
    """By default the notionals are from 1 to 3. For a named engine they are equal."""
    market = stand_in_market(int(names))
    notionals = 1 if engine else np.random.default_rng(0).uniform(1, 3, int(names))
    trade = dc.Tranche(dc.Pool(market.names, notionals), 0.03, 0.07, "5Y", coupon=0.01)
    kind = f"equal names, by `{engine}`" if engine else "unequal names"
    label = f"one price, on {int(names):,} {kind}"
    chosen = getattr(dc, engine)() if engine else None
    prices_and_cs01s(watch, label, trade, market, dc.GaussianCopula(0.3), engine=chosen)


def book(watch: Stopwatch, _: Path, count: str) -> None:
    market, rng = stand_in_market(500), np.random.default_rng(0)

    def bespoke(maturity: str) -> dc.Tranche:
        names = rng.choice(market.names, rng.integers(100, 150, endpoint=True), replace=False)
        attach, width = rng.uniform(0, 0.15), rng.uniform(0.01, 0.1)
        return dc.Tranche(dc.Pool(names), attach, attach + width, maturity, coupon=0.01)

    trades = dc.Book({str(k): bespoke(("5Y", "7Y")[k % 2]) for k in range(int(count))})
    model = three_factor_dic(market)

    def priced() -> tuple[jax.Array, jax.Array]:
        result = dc.price_book(trades, market, model)
        return result.values.pv, result.cs01

    pv, cs01 = watch.warm(f"values and CS01s of {int(count):,} tranches", priced, least=3)
    watch.keep("pv", pv)
    watch.keep("cs01", cs01)


def nig(watch: Stopwatch, folder: Path) -> None:
    example = Path(__file__).parents[1] / "examples" / "nig_copula.py"
    copula, market = runpy.run_path(str(example))["NIGCopula"], ig45(folder)
    price = partial(dc.price, stack(dc.Pool(market.names), IG45_STRIKES), market)
    gaussian, alphas = dc.GaussianCopula(0.3), itertools.count(0.501, 0.001)
    watch.warm("five prices, under the Gaussian copula", lambda: price(gaussian))
    watch.keep("pv", watch.warm("under the NIG copula", lambda: price(copula(0.3, 0.5, -0.2))).pv)
    watch.warm("with new parameters at each call", lambda: price(copula(0.3, next(alphas), -0.2)))


def survival(watch: Stopwatch, _: Path) -> None:
    market = itraxx_s8()
    trades = stack(dc.Pool(market.names), [0, 0.03, 0.06, 0.09, 0.12, 0.22, 1], "2012-12-20")
    model = peng_and_kou()
    watch.keep("pv", watch.warm("six prices", lambda: dc.price(trades, market, model)).pv)


def dic(watch: Stopwatch, _: Path) -> None:
    """The factors are fitted, since smooth stand-ins show none of the sample's bias. Rounding moves
    a fit, so no result is compared with a baseline's."""
    study = Path(__file__).parents[1] / "calibration" / "indices_2009.py"
    indices = SimpleNamespace(**runpy.run_path(str(study)))
    market, start = indices.stand_in_market(), dc.DefaultIndicatorCopula()
    fit = partial(dc.calibrate, start, engine=dc.ConditionalNormal())
    factors = {key: fit(indices.expected_losses(key), market).model for key in indices.INDICES}
    strikes = np.array(indices.MIXED_STRIKES) / 100
    trades = stack(indices.mixed_pool(), strikes, indices.MATURITIES[1].isoformat())
    price = partial(dc.price, trades, market, dc.MultiFactorDIC(factors, indices.FACTOR_OF, 0.9))
    exact = watch.warm("six prices, by the default convolution", price)
    engine = dc.SemiAnalytic(jax.random.key(0), paths=2**16)
    sampled = watch.warm("by `SemiAnalytic`, on 65,536 Sobol points", partial(price, engine=engine))
    gap = 100 * np.abs(np.subtract(sampled.expected_loss, exact.expected_loss)).max()
    error = 100 * np.max(np.asarray(sampled.standard_error.expected_loss))
    watch.note(f"{gap:.2g} points from the default, with a standard error of {error:.2g}")


def squared(watch: Stopwatch, _: Path) -> None:
    """Each pool has 20 names of its own, and shares 20 with each other pool."""
    blocks = [*itertools.combinations(range(5), 1), *itertools.combinations(range(5), 2)]
    members = np.repeat([np.isin(range(5), block) for block in blocks], 20, axis=0)
    names, discount = [f"N{k}" for k in range(len(members))], dc.DiscountCurve.flat(0.03)
    hazards = np.tile(np.linspace(0.004, 0.02, 20), len(blocks))
    market = dc.Market.from_hazards(
        names, hazards, 0.4, discount, date="2025-11-19", conventions="period-end"
    )
    layers = dc.Layer.from_population(names, members, attach=0.036, detach=0.06)
    inputs = (dc.Tranche(dc.Pool(layers), 0.1, 0.3, "5Y"), market, dc.GaussianCopula(0.3))
    prices_and_cs01s(watch, "the exact price of a CDO²", *inputs)


def float32(watch: Stopwatch, _: Path) -> None:
    """Each model's errors against float64, in its par spreads and in each tranche's CS01s."""
    strikes, signs = [0, 0.03, 0.07, 0.15, 0.3], np.resize([1, -1], 125)

    def surface() -> dc.BaseCorrelation:
        return dc.BaseCorrelation(strikes[1:], "5Y", [0.3, 0.4, 0.5, 0.7])

    models = {
        "Gaussian": lambda _: dc.GaussianCopula(0.3),
        "Gaussian, two factors": lambda _: dc.GaussianCopula(
            loadings=np.c_[np.full(125, 0.5), 0.3 * signs]
        ),
        "Gaussian, stochastic recovery": lambda _: dc.GaussianCopula(
            0.3, recovery=dc.MarkdownRecovery()
        ),
        "Student t": lambda _: dc.StudentTCopula(0.3, dof=5),
        "double t": lambda _: dc.DoubleTCopula(0.3, market_dof=4, name_dof=4),
        "random factor loadings": lambda _: dc.RandomFactorLoadings([0.8, 0.4], [-1.5]),
        "Clayton": lambda _: dc.ClaytonCopula(0.3),
        "Gumbel": lambda _: dc.GumbelCopula(1.3),
        "Frank": lambda _: dc.FrankCopula(4.0),
        "Conditional Survival": lambda _: dc.ConditionalSurvival([dc.PolyaProcess(0.5, 0.002)]),
        "DIC": lambda _: stand_in_factor(1.2),
        "DIC, three factors": three_factor_dic,
        "base correlation": lambda _: surface(),
        "mapped base correlation": lambda market: dc.MappedBaseCorrelation(
            dc.ReferenceIndex(surface(), dc.Pool(market.names[:100]), market)
        ),
    }

    def figures(label: str, x64: bool) -> tuple[np.ndarray, np.ndarray]:
        jax.clear_caches()
        jax.config.update("jax_enable_x64", x64)
        market = stand_in_market(125)
        inputs = (stack(dc.Pool(market.names), strikes), market, models[label](market))
        return np.asarray(dc.price(*inputs).par_spread), np.asarray(dc.greeks(*inputs).cs01)

    warnings.filterwarnings("ignore", "diffcdo is running in float32")
    for label in models:
        spreads, cs01 = figures(label, True)
        rough_spreads, rough_cs01 = watch.once(label, partial(figures, label, False))
        by_tranche = np.abs(rough_cs01 - cs01).max((1, 2)) / np.abs(cs01).max((1, 2))
        watch.steps[label]["errors"] = [np.abs(rough_spreads / spreads - 1).max(), by_tranche.max()]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    watch = Stopwatch(jax.block_until_ready)

    def count(event: str, seconds: float, **_: Any) -> None:
        watch.compilations += event == "/jax/core/compile/backend_compile_duration"

    jax.monitoring.register_event_duration_secs_listener(count)
    watch.run(globals() | vars(book_jobs) | vars(scenario_jobs) | vars(future_jobs), dc.__version__)


if __name__ == "__main__":
    main()
