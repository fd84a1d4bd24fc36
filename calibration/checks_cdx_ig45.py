"""Three checks on CDX IG45: base correlations under the markdown, time steps, and rough engines.

Run `make studies-checks`.
"""

import dataclasses
import datetime as dt

import numpy as np
from ig45 import CDS, DISCOUNT, QUOTES
from reference import daily_legs, layer
from scipy.interpolate import PchipInterpolator

import diffcdo as dc

MARKET, MODEL, END = dc.bootstrap(CDS, DISCOUNT), dc.GaussianCopula(0.3), dt.date(2030, 12, 20)
STRIKES = np.array([0, 0.03, 0.07, 0.1, 0.15, 1])
TRANCHES = dc.Tranche(QUOTES.pool, STRIKES[:-1], STRIKES[1:], END)


def daily_spreads() -> np.ndarray:
    """From weekly distributions of the amounts that are lost and recovered."""
    days = [*range(7, (END - MARKET.date).days, 7), (END - MARKET.date).days]
    horizons = [MARKET.date + dt.timedelta(count) for count in days]

    def expected(market: dc.Market, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        found = dc.loss_distribution(QUOTES.pool, market, MODEL, horizons).values()
        layers = [
            layer(np.asarray(x.losses), lower, upper) @ np.asarray(x.probabilities) for x in found
        ]
        return np.array([np.zeros(len(lower)), *layers])

    lost = expected(MARKET, STRIKES[:-1], STRIKES[1:])
    recovering = dataclasses.replace(MARKET, recoveries=1 - MARKET.recoveries)
    retired = lost + expected(recovering, 1 - STRIKES[1:], 1 - STRIKES[:-1])
    years = np.r_[0, days] / 365
    curves = [PchipInterpolator(years, np.transpose(x), axis=1) for x in (lost, retired)]
    protection, annuity = daily_legs(
        MARKET.date, END, 0.0335, curves[0], lambda t: 1 - curves[1](t)
    )
    return protection / annuity


def main() -> None:
    np.set_printoptions(precision=4, suppress=True)
    for label, recovery in (("markdown", dc.MarkdownRecovery()), ("fixed", None)):
        surface = dc.calibrate(dc.BaseCorrelation(recovery=recovery), QUOTES, MARKET).model
        for maturity, row in zip(surface.maturities, surface.correlations, strict=True):
            print(f"base correlations, {label} recovery, {maturity}:", np.asarray(row))
    exact = np.asarray(dc.price(TRANCHES, MARKET, MODEL, engine=dc.Exact()).par_spread)
    print("par spreads less those of daily legs, bp:", 1e4 * (exact - daily_spreads()))
    for engine in (dc.ConditionalNormal(), dc.LargePool()):
        spreads = np.asarray(dc.price(TRANCHES, MARKET, MODEL, engine=engine).par_spread)
        print(f"{type(engine).__name__} against Exact, %:", 100 * (spreads / exact - 1))


if __name__ == "__main__":
    main()
