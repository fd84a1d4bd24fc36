"""The normal inverse Gaussian copula of Kalemanova, Schmid and Werner (2007), on a stand-in pool.

Its distribution functions have no closed form, so it tabulates them, and it knows its thresholds.
"""

import tempfile
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, logit, ndtr

import diffcdo as dc

CELLS, NODES = 256, 96  # of a table, and of the integral behind each of its entries


def hermite(t: jax.Array, ends: tuple, slopes: tuple) -> jax.Array:
    """The cubic with these values and slopes at t = 0 and t = 1."""
    rise = ends[1] - ends[0]
    return ends[0] + t * (rise + (1 - t) * ((1 - t) * (slopes[0] - rise) - t * (slopes[1] - rise)))


class Table(NamedTuple):
    """A distribution function F, at x = centre + scale sinh(step (i - CELLS / 2)) for whole i."""

    centre: jax.Array
    scale: jax.Array
    step: jax.Array
    values: jax.Array  # F
    slopes: jax.Array  # dF / di
    logits: jax.Array  # log(F / (1 - F))
    runs: jax.Array  # di / dlogit

    def cdf(self, x: jax.Array) -> jax.Array:
        w = (x - self.centre) / self.scale
        sign = jnp.where(w < 0, -1, 1)
        arcsinh = sign * jnp.log(sign * w + jnp.sqrt(1 + w**2))  # JAX's own takes two logs
        place = jnp.clip(arcsinh / self.step + CELLS / 2, 0, CELLS)
        i = jnp.clip(place.astype(int), 0, CELLS - 1)
        ends, slopes = ((f[i], f[i + 1]) for f in (self.values, self.slopes))
        return jnp.clip(hermite(place - i, ends, slopes), 0, 1)

    def quantile(self, log_odds: jax.Array) -> jax.Array:
        """Interpolated in log(F / (1 - F)), which resolves both tails."""
        i = jnp.clip(jnp.searchsorted(self.logits, log_odds) - 1, 0, CELLS - 1)
        width = self.logits[i + 1] - self.logits[i]
        slopes = (width * self.runs[i], width * self.runs[i + 1])
        place = i + hermite((log_odds - self.logits[i]) / width, (0, 1), slopes)
        return self.centre + self.scale * jnp.sinh(self.step * (place - CELLS / 2))


def nig_table(alpha: jax.Array, skew: jax.Array) -> Table:
    """The NIG law with beta = skew alpha, mean 0 and variance 1. It is that of

        X = beta v (W - 1) + sqrt(v W) Z,  where v = 1 - skew^2,

    Z is normal, and W is inverse Gaussian with mean 1 and shape k = (alpha v)^2. So F(x) is an
    integral over u = log W, whose density is proportional to exp(-u / 2 - k cosh u).
    """
    v = 1 - skew**2
    drift, k = skew * alpha * v, (alpha * v) ** 2
    u = jnp.arccosh(1 + 36 / k) * jnp.linspace(-1, 1, NODES)  # to a density of exp(-36)
    weights = jax.nn.softmax(-u / 2 - k * (jnp.cosh(u) - 1))
    centre, scale = -drift / (1 + k), jnp.sqrt(v * k / (1 + k))  # of the density's peak
    reach = 9 + 32 / (alpha * (1 - jnp.abs(skew)))  # beyond which each tail is under 1e-14
    step = 2 * jnp.arcsinh(reach / scale) / CELLS

    def tail(i: jax.Array, side: int) -> jax.Array:
        x = centre + scale * jnp.sinh(step * (i - CELLS / 2))
        d = (x - drift * jnp.expm1(u)) / jnp.sqrt(v * jnp.exp(u))
        return weights @ erfc(-side * d / 2**0.5) / 2 + 1e-30

    places = jnp.arange(CELLS + 1.0)
    below, slopes = jax.vmap(jax.value_and_grad(tail), (0, None))(places, 1)
    above = jax.vmap(tail, (0, None))(places, -1)  # 1 - F, with no cancellation
    return Table(centre, scale, step, below, slopes, jnp.log(below / above), below * above / slopes)


class NIGCopula(dc.CustomCopula):
    """A name defaults if A = a M + sqrt(1 - a^2) X is below a threshold C, where a^2 is the
    correlation. With F_s the NIG law of mean 0, variance 1 and shape (s alpha, s beta),

        M ~ F_1,  X ~ F_s for s = sqrt(1 - a^2) / a,  and so A ~ F_(1 / a).
        p(t | M) = F_s((C - a M) / sqrt(1 - a^2)),  where C = F_(1 / a)^-1(p(t)).

    Tails are heavier for a lower `alpha`, and the Gaussian copula is its limit. `skew` is
    beta / alpha.
    """

    correlation: jax.Array
    alpha: jax.Array
    skew: jax.Array

    def tables(self) -> dict[str, Table]:
        a, b = jnp.sqrt(self.correlation), jnp.sqrt(1 - self.correlation)
        shapes = {"M": 1, "X": b / a, "A": 1 / a}
        return {name: nig_table(s * self.alpha, self.skew) for name, s in shapes.items()}

    def conditional(self, threshold: jax.Array, z: jax.Array, tables: dict) -> jax.Array:
        a, b = jnp.sqrt(self.correlation), jnp.sqrt(1 - self.correlation)
        factor = tables["M"].quantile(jnp.log(ndtr(z) / ndtr(-z)))
        return tables["X"].cdf((threshold - a * factor) / b)

    def threshold(self, probability: jax.Array, tables: dict) -> jax.Array:
        return tables["A"].quantile(logit(probability))

    def bounds(self) -> tuple["NIGCopula", "NIGCopula"]:
        return NIGCopula(0.01, 0.1, -0.9), NIGCopula(0.95, 100.0, 0.9)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    names, discount = [f"Stand-in {i}" for i in range(8)], dc.DiscountCurve.flat(0.03)
    market = dc.Market.from_hazards(names, 0.05, 0.4, discount, date="2025-11-19")
    tranches = dc.Tranche(dc.Pool(names), [0, 0.1, 0.3], [0.1, 0.3, 1], "2Y")
    for alpha in (0.5, 2.0, 100.0):
        spreads = dc.price(tranches, market, NIGCopula(0.3, alpha, -0.2)).par_spread
        print(f"par spreads for an alpha of {alpha:g}, bp:", (1e4 * spreads).round(2))

    with tempfile.TemporaryDirectory() as folder:
        eqx.tree_serialise_leaves(Path(folder, "nig.eqx"), NIGCopula(0.3, 0.5, -0.2))
        loaded = eqx.tree_deserialise_leaves(Path(folder, "nig.eqx"), NIGCopula(0.0, 0.0, 0.0))
    spreads = dc.price(tranches, market, loaded).par_spread
    print("the first again, saved and loaded:", (1e4 * spreads).round(2))
