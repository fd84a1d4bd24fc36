"""Values a hedged book on stand-in names, with its net risk and under wider spreads."""

import jax
import numpy as np

import diffcdo as dc

jax.config.update("jax_enable_x64", True)

names, hazards = [f"Stand-in {i}" for i in range(10)], np.linspace(0.01, 0.05, 10)
model, pool = dc.GaussianCopula(0.3), dc.Pool(names)
book = dc.Book(
    {
        "sold": dc.Tranche(pool, 0.05, 0.15, "5Y", coupon=0.05, notional=-10e6),
        "bought": dc.Tranche(dc.Pool(names[3:]), 0.1, 0.2, "3Y", coupon=0.03, notional=5e6),
    }
)


def market(scale: float) -> dc.Market:
    discount = dc.DiscountCurve.flat(0.03)
    return dc.Market.from_hazards(names, scale * hazards, 0.4, discount, date="2025-11-19")


result = dc.price_book(book, market(1.0), model)
print(dc.tabulate(result, book), dc.tabulate(result), sep="\n")

scales = np.array([1.0, 1.5, 2.0])
stressed = jax.vmap(lambda x: dc.price_book(book, market(x), model, risk=False).values.pv)(scales)
for scale, values in zip(scales, stressed, strict=True):
    print(f"hazards times {scale}: the book is worth {values.sum():,.0f}")
