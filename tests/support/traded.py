"""Five names under market conventions, and two tranches of a year on them."""

import numpy as np

import diffcdo as dc
from support import flat_market

HAZARDS, RECOVERIES = [0.05, 0.15, 0.3, 0.6, 1.0], np.array([0.1, 0.3, 0.4, 0.4, 0.6])
MARKET, MODEL = flat_market(HAZARDS, RECOVERIES), dc.GaussianCopula(0.3)
POOL, STRIKES = dc.Pool(MARKET.names), ([0, 0.15], [0.15, 0.5])
SURFACE = dc.BaseCorrelation([0.15, 0.5], ["6M", "1Y"], [[0.2, 0.25], [0.3, 0.35]])


def tranches(maturity="1Y", **terms):
    return dc.Tranche(POOL, *STRIKES, maturity, **{"coupon": 0.05} | terms)
