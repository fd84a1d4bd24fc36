"""Tranches under base correlation: each is the difference of two that attach at 0."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from diffcdo.choices import Interpolation
from diffcdo.core.defaults import Outline
from diffcdo.core.estimate import Estimate
from diffcdo.core.layers import TrancheLoss
from diffcdo.core.payoff import Expected, Payoff
from diffcdo.engines.base import Engine
from diffcdo.market.curves import Curves
from diffcdo.models.base import BoundModel
from diffcdo.models.copulas.gaussian import one_correlation
from diffcdo.models.recovery import Recovery
from diffcdo.numerics.arrays import einsum
from diffcdo.numerics.interpolation import concave_spline, linear
from diffcdo.numerics.loops import map_where
from diffcdo.numerics.modules import replace


class Skew(NamedTuple):
    strikes: Float[Array, "*maturity strike"]
    correlations: Float[Array, "*maturity strike"]


class Surface(eqx.Module):
    times: Any
    strikes: Any
    correlations: Any  # [maturity, strike]
    recovery: Recovery | None
    interpolation: Interpolation = eqx.field(static=True)

    def skew(self, time: Float[Array, ""]) -> Skew:
        by_strike = jax.vmap(linear, (None, None, 1))
        return Skew(self.strikes, by_strike(time, self.times, self.correlations))

    def after(self, years: float) -> "Surface":
        return replace(self, times=self.times - years)


def surface_outline(recovery: Recovery | None) -> Outline:
    """It runs a copula for each strike, of which there are usually a few."""
    return Outline("BaseCorrelation", 4 * 64, (recovery,), joint=False)


class BoundSurface(BoundModel):
    def expect(self, payoff: TrancheLoss, curves: Curves, engine: Engine) -> Estimate:
        skews = jax.vmap(self.model.skew)(payoff.dates.horizons)
        return Estimate.exact(under_skews(payoff, curves, engine, self.model, skews))

    def outline(self) -> Outline:
        return surface_outline(self.model.recovery)

    @property
    def linear_in_names(self) -> bool:
        return self.model.interpolation == "correlation"

    @property
    def prices_apart(self) -> bool:
        """A spline needs all its nodes for any strike."""
        return self.model.interpolation == "correlation"

    def stated_skew(self, payoff: Payoff, curves: Curves, engine: Engine) -> Skew | None:
        return self.model.skew(payoff.dates.horizons[0]) if self.linear_in_names else None


class _Bases(NamedTuple):
    """Tranches that attach at 0."""

    strikes: Float[Array, " base"]
    correlations: Float[Array, " base"]
    maturities: Int[Array, " base"]
    wanted: Bool[Array, "base side"]


def under_skews(
    payoff: TrancheLoss, curves: Curves, engine: Engine, surface: Surface, skews: Skew
) -> Expected:
    """The tranches' expected payoffs, given the skew at each distinct maturity."""
    strikes, sides = jnp.append(payoff.attach, payoff.detach), 1 + payoff.amortises
    maturities = jnp.tile(payoff.dates.maturities, 2)
    correlations = jax.vmap(linear)(strikes, *(x[maturities] for x in skews))
    firsts = payoff.first_equal(strikes, maturities)
    wanted = jnp.tile((firsts == jnp.arange(len(firsts)))[:, None], (1, sides))
    bases = _Bases(strikes, correlations, maturities, wanted)

    def one_base(base: _Bases) -> Float[Array, "side date"]:
        alone = replace(payoff, attach=jnp.zeros(1), detach=base.strikes[None])
        lower, upper = (jnp.where(base.wanted[:, None], k, 0) for k in alone.strikes())
        layers = payoff.bare(lower, upper, payoff.dates._replace(maturities=base.maturities[None]))
        copula = one_correlation(base.correlations, surface.recovery, len(curves.recoveries))
        return copula.expect(layers, curves, engine).mean[:, 0]

    if surface.interpolation == "correlation":
        amounts = map_where(wanted[:, 0], one_base, bases)[firsts]
    else:
        # Losses come from the skew's own strikes. Recoveries still take the correlation between.
        (count, each), losses_only = skews.strikes.shape, jnp.arange(sides)[None] == 0
        own = (jnp.repeat(jnp.arange(count), each), jnp.repeat(losses_only, count * each, axis=0))
        nodes = _Bases(skews.strikes.ravel(), skews.correlations.ravel(), *own)
        recoveries = bases._replace(wanted=wanted & ~losses_only)
        both = jax.tree.map(lambda *x: jnp.concatenate(x), recoveries, nodes)
        amounts = map_where(both.wanted.any(1), one_base, both)
        at_nodes = amounts[len(strikes) :, 0].reshape(count, each, -1)
        curve = jax.vmap(_base_loss_curve(payoff, payoff.paid(curves), surface))
        losses = curve(strikes, skews.strikes[maturities], at_nodes[maturities])
        amounts = amounts[firsts].at[:, 0].set(losses)
    below, above = jnp.split(amounts, 2)
    return payoff.fractions(jnp.moveaxis(above - below, 0, 1))


def _base_loss_curve(payoff: TrancheLoss, curves: Curves, surface: Surface) -> Callable[..., Array]:
    """Gives a base tranche's expected loss by date, from those at some nodes. The spline runs from
    nothing at a strike of 0 to the pool's expected loss at its greatest loss."""
    weights, lost = payoff.holdings.weights, payoff.realised[0]
    amounts = weights * (1 - curves.recoveries)
    pool = einsum("dn,n->d", curves.default_probabilities(payoff.dates.times), amounts)
    stochastic = surface.recovery is not None and payoff.fixed_recovery is None
    greatest = (weights if stochastic else amounts).sum()

    def at(strike: Array, nodes: Float[Array, " node"], losses: Float[Array, "node date"]) -> Array:
        x = jnp.concatenate([jnp.zeros(1), jnp.clip(nodes - lost, 0, greatest), greatest[None]])
        y = jnp.concatenate([jnp.zeros_like(pool)[None], losses, pool[None]])
        return jax.vmap(concave_spline, (None, None, 1))(jnp.maximum(strike - lost, 0), x, y)

    return at
