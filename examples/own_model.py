"""A model of your own, priced, differentiated and calibrated, on a stand-in pool."""

import jax
import jax.numpy as jnp

import diffcdo as dc

jax.config.update("jax_enable_x64", True)


class SkewedLogit(dc.CustomCopula):
    """The log-odds of default rise as the factor falls, and faster in bad times."""

    slope: jax.Array
    skew: jax.Array

    def conditional(self, threshold: jax.Array, z: jax.Array) -> jax.Array:
        return jax.nn.sigmoid(threshold - self.slope * z + self.skew * jax.nn.softplus(-2 * z))

    def bounds(self) -> tuple["SkewedLogit", "SkewedLogit"]:
        return SkewedLogit(0.0, 0.0), SkewedLogit(5.0, 5.0)


names = [f"Stand-in {i}" for i in range(8)]
market = dc.Market.from_hazards(names, 0.05, 0.4, dc.DiscountCurve.flat(0.03), date="2025-11-19")
pool, strikes = dc.Pool(names), ([0, 0.1, 0.3], [0.1, 0.3, 1])
tranches, model = dc.Tranche(pool, *strikes, "2Y"), SkewedLogit(jnp.array(0.6), jnp.array(0.4))

spreads = dc.price(tranches, market, model).par_spread
print("par spreads, bp:", 1e4 * spreads)
print("risk to the skew:", dc.greeks(tranches, market, model).model.skew)
quotes = dc.TrancheQuotes(pool, *strikes, "2Y", running=spreads)
fit = dc.calibrate(SkewedLogit(1.0, 1.0), quotes, market)
print(f"found again from those spreads: slope {fit.model.slope:.4f}, skew {fit.model.skew:.4f}")
