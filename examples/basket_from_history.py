"""Baskets under copulas whose matrix is estimated from spreads. The history is a stand-in."""

import jax
import numpy as np

import diffcdo as dc

jax.config.update("jax_enable_x64", True)

names, rng = [f"Stand-in {i}" for i in range(5)], np.random.default_rng(0)
moves = rng.normal(size=(500, 5)) + rng.normal(size=(500, 1)) * np.linspace(0.5, 1.5, 5)
history = 100 * np.exp(0.01 * moves.cumsum(0))
matrix = dc.nearest_correlation(dc.estimate_correlation(history, method="kendall"))

discount = dc.DiscountCurve.flat(0.03)
market = dc.Market.from_hazards(names, np.linspace(0.01, 0.04, 5), 0.4, discount, date="2025-11-19")
baskets = dc.NthToDefault(dc.Pool(names), n=[1, 2, 3], maturity="3Y")
for model in (dc.GaussianCopula(matrix), dc.StudentTCopula(matrix, dof=4)):
    value = dc.price(baskets, market, model)  # simulated, since the matrix is a full one
    pairs = zip(value.par_spread.tolist(), value.standard_error.par_spread.tolist(), strict=True)
    print(
        f"{type(model).__name__}:", ", ".join(f"{1e4 * s:.1f} ± {1e4 * e:.1f} bp" for s, e in pairs)
    )
