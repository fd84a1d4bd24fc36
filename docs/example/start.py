"""What the manual's examples start from. Run `python -i start.py` in this folder."""

import jax

import diffcdo as dc

jax.config.update("jax_enable_x64", True)

discount = dc.DiscountCurve.flat(0.0335)
pool = dc.read_pool("pool.csv")
cds = dc.read_cds_quotes("pool.csv", date="2025-11-19")
market = dc.bootstrap(cds, discount)
quotes = dc.read_tranche_quotes("quotes.csv", pool)
fit = dc.calibrate(dc.BaseCorrelation(), quotes, market)
model = dc.GaussianCopula(0.3)
tranches = dc.Tranche(pool, [0, 0.05], [0.05, 0.15], "5Y", coupon=0.05, notional=1e7)
