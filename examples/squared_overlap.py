"""How overlap changes a CDO², and what its risk-equivalent tranche misses. Names are stand-ins."""

import jax
import numpy as np

import diffcdo as dc

jax.config.update("jax_enable_x64", True)

names = [f"Stand-in {i}" for i in range(12)]
discount, terms = dc.DiscountCurve.flat(0.03), {"date": "2025-11-19", "conventions": "period-end"}
market = dc.Market.from_hazards(names, 0.05, 0.4, discount, **terms)


def squared(shared: int, second: tuple[float, float] = (0.1, 0.3)) -> dc.Tranche:
    """The top half of two layers, on pools of six that have so many names in common."""
    pools = (dc.Pool(names[:6]), dc.Pool(names[6 - shared : 12 - shared]))
    minis = [dc.Layer(pools[0], 0.1, 0.3), dc.Layer(pools[1], *second)]
    return dc.Tranche(dc.Pool(minis), 0.5, 1.0, "3Y", coupon=0.01, notional=1e6)


print("The more that the pools overlap, the more often both layers are lost together:")
for shared in (0, 3, 6):
    value = dc.price(squared(shared), market, dc.GaussianCopula(0.2))
    print(f"  {shared} names shared: {1e4 * value.par_spread:.1f} bp")

surface = dc.BaseCorrelation([0.03, 0.1, 0.3], "3Y", [0.2, 0.35, 0.6])
found = dc.risk_equivalent_tranche(squared(3, second=(0.0, 0.2)), market, surface)
print(
    f"\nWith the second layer at 0-20%, the proxy is {found.tranche.attach:.2%} to "
    f"{found.tranche.detach:.2%}, and is worth {found.value.pv:,.0f} on the surface."
    f"\nThat moves by {found.mapping_risk / 100:,.0f} for a point of mapping correlation.\n"
)
print("CS01 of a name in   the first    both   the second   all   a point of correlation")
for label, risk in (("real trade", found.real_risk), ("proxy", found.proxy_risk)):
    first, both, second = cs01 = np.asarray(risk.cs01.sum(-1))[[0, 3, 6]]
    print(
        f"  {label:14} {first:12.1f} {both:7.1f} {second:12.1f} {3 * cs01.sum():5.0f} "
        f"{risk.correlation / 100:24,.0f}"
    )
