"""FinancePy's side of the jobs in `jobs.py`. `run.py` runs it in FinancePy's own environment."""

import itertools
from importlib.metadata import version
from pathlib import Path

import numpy as np
import terms
from financepy.market.curves.cds_curve import CDSCurve
from financepy.market.curves.discount_curve import DiscountCurve
from financepy.market.curves.flat_discount_curve import FlatDiscountCurve
from financepy.products.credit.cds import CDS
from financepy.products.credit.cds_basket import CDSBasket
from financepy.products.credit.cds_index_option import CDSIndexOption
from financepy.products.credit.cds_tranche import CDSTranche, FinLossDistributionBuilder
from financepy.utils.date import Date
from stopwatch import Stopwatch

ENDS = {"3Y": "2010-03-20", "5Y": "2012-03-20", "7Y": "2014-03-20", "10Y": "2017-03-20"}
SAMPLED_PATHS = 2**12


def to_date(text: str) -> Date:
    year, month, day = map(int, text.split("-"))
    return Date(day, month, year)


TODAY, MATURITY = to_date(terms.DATE), to_date(terms.MATURITY)
STEP_IN, DISCOUNT = TODAY.add_days(1), FlatDiscountCurve(TODAY, terms.RATE)


def index(watch: Stopwatch, folder: Path) -> None:
    rows, rho = terms.read_rows(folder / "pool.csv"), terms.CORRELATION
    tranches = [CDSTranche(STEP_IN, MATURITY, *pair) for pair in itertools.pairwise(terms.STRIKES)]

    def contracts(row: dict[str, str], bump_5y: float = 0) -> list[CDS]:
        spreads = {tenor: float(row[tenor]) + bump_5y * (tenor == "5Y") for tenor in ENDS}
        return [CDS(STEP_IN, to_date(ENDS[tenor]), bp / 1e4) for tenor, bp in spreads.items()]

    def curve(row: dict[str, str], quotes: list[CDS]) -> CDSCurve:
        return CDSCurve(TODAY, quotes, DISCOUNT, float(row["recovery"]))

    def price(curves: list[CDSCurve]) -> np.ndarray:
        """By tranche: the value, the two legs and the par spread."""
        inputs = (TODAY, curves, 0.0, terms.COUPON, rho, rho)
        exact = FinLossDistributionBuilder.RECURSION
        return np.array([tranche.value_bc(*inputs, model=exact) for tranche in tranches])

    def cs01s(k: int) -> np.ndarray:
        """Without the top tranche, which FinancePy does not write down by recoveries."""
        bumped = [*curves[:k], curve(rows[k], contracts(rows[k], 1)), *curves[k + 1 :]]
        return (price(bumped) - values)[:-1, 0] / tranches[0].notional

    quotes, sample = [contracts(row) for row in rows], range(terms.BUMPED_NAMES)
    curves = watch.warm(terms.BOOTSTRAP, lambda: list(map(curve, rows, quotes)))
    watch.keep(terms.BOOTSTRAP, [1 - float(each.survival_prob(MATURITY)) for each in curves])
    values = watch.warm(terms.PRICES, lambda: price(curves), least=7)
    watch.keep(terms.PRICES, values[:, 3])
    scale = len(rows) * len(ENDS) / len(sample)
    found = watch.warm(terms.CS01S, lambda: list(map(cs01s, sample)), scale=scale)
    watch.keep(terms.CS01S, np.array(found))


def options(watch: Stopwatch, folder: Path) -> None:
    """One call of `value_anderson` gives a payer and a receiver."""
    today, maturity = to_date(terms.OPTION_DATE), to_date(terms.OPTION_MATURITY)
    knots = terms.read_rows(folder / "curve.csv")
    dates = [today.add_tenor(knot["term"]) for knot in knots]
    rates = np.array([float(knot["zero_rate_pct"]) / 100 for knot in knots])
    years = np.array([date - today for date in dates]) / 365
    discount = DiscountCurve(today, dates, np.exp(-rates * years))
    quote = CDS(today.add_days(1), maturity, terms.OPTION_SPREAD)
    inputs = (today, [CDSCurve(today, [quote], discount, terms.RECOVERY)] * 125, terms.RECOVERY)
    rows = [row for row in terms.option_rows(folder) if row["side"] == "payer"]
    trades = [
        CDSIndexOption(to_date(x["expiry"]), maturity, terms.COUPON, float(x["strike"]) / 1e4, 1.0)
        for x in rows
    ]

    def price() -> list[tuple[float, ...]]:
        pairs = zip(trades, rows, strict=True)
        return [x.value_anderson(*inputs, float(row["volatility"]))[:2] for x, row in pairs]

    watch.keep(terms.OPTIONS, np.array(watch.warm(terms.OPTIONS, price)).T)


def basket(watch: Stopwatch, _: Path) -> None:
    """The check is on its one-factor formula, since its simulation comes out above that."""
    quotes = [CDS(STEP_IN, MATURITY, spread) for spread in terms.BASKET_SPREADS]
    curves = [CDSCurve(TODAY, [quote], DISCOUNT, terms.RECOVERY) for quote in quotes]
    trade, inputs = CDSBasket(STEP_IN, MATURITY), (TODAY, terms.BASKET_RANK, curves)
    matrix = np.where(np.eye(10), 1, terms.CORRELATION)
    watch.warm(
        terms.BASKET,
        # Each trial is a path and its antithetic.
        lambda: trade.value_gaussian_mc(*inputs, matrix, DISCOUNT, SAMPLED_PATHS // 2, 0),
        scale=terms.BASKET_PATHS / SAMPLED_PATHS,
    )
    formula = trade.value_1f_gaussian_homo(*inputs, np.full(10, terms.CORRELATION**0.5), DISCOUNT)
    watch.keep(terms.BASKET, [float(formula[-1])])


if __name__ == "__main__":
    Stopwatch().run(globals(), f"FinancePy {version('financepy')}")
