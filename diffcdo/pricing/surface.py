"""What defaults take from tranches under base correlation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffcdo.models.base_correlation import Skew, Surface
from diffcdo.models.gaussian import GaussianCopula
from diffcdo.numerics.arrays import einsum
from diffcdo.numerics.interpolation import concave_spline, linear
from diffcdo.pricing.attrition import Struck, expected_amounts, first_equal, sides_of
from diffcdo.problem import Problem


class _Bases(NamedTuple):
    """Tranches that attach at 0."""

    strikes: Float[Array, " base"]
    correlations: Float[Array, " base"]
    used: Bool[Array, "base date"]
    wanted: Bool[Array, "base side"]


def surface_amounts(
    problem: Problem, surface: Surface, skews: Skew, struck: Struck
) -> Float[Array, "side tranche date"]:
    """Each tranche as the difference of two bases, given the skew at each distinct maturity."""
    plan, sides = problem.plan, 2 if problem.conventions == "market" else 1
    strikes = jnp.append(problem.terms.attach, problem.terms.detach)
    contracts = jnp.tile(plan.contracts, 2)
    correlations = jax.vmap(linear)(strikes, *(x[contracts] for x in skews))
    firsts = first_equal(problem, strikes, contracts)
    wanted = jnp.tile((firsts == jnp.arange(len(firsts)))[:, None], (1, sides))
    bases = _Bases(strikes, correlations, plan.used[contracts], wanted)

    if surface.interpolation == "correlation":
        amounts = _amounts(problem, surface, bases, struck)[firsts]
    else:
        # Losses come from the skew's own strikes. Recoveries still take the correlation between.
        count, losses_only = skews.strikes.shape[1], jnp.arange(sides)[None] == 0
        used = jnp.repeat(plan.used, count, axis=0)
        nodes = _Bases(
            skews.strikes.ravel(),
            skews.correlations.ravel(),
            used,
            jnp.repeat(losses_only, len(used), axis=0),
        )
        both = jax.tree.map(
            lambda *x: jnp.concatenate(x), bases._replace(wanted=wanted & ~losses_only), nodes
        )
        amounts = _amounts(problem, surface, both, struck)
        at_nodes = amounts[len(strikes) :, 0].reshape(*skews.strikes.shape, -1)
        curve = jax.vmap(lambda *args: _interpolated(problem, surface, *args))
        losses = curve(strikes, skews.strikes[contracts], at_nodes[contracts])
        amounts = amounts[firsts].at[:, 0].set(losses)
    below, above = jnp.split(amounts, 2)
    return jnp.moveaxis(above - below, 0, 1)


def _amounts(
    problem: Problem, surface: Surface, bases: _Bases, struck: Struck
) -> Float[Array, "base side date"]:
    def one(base: _Bases) -> Array:
        sides = sides_of(problem, jnp.zeros(1), base.strikes[None])
        lower, upper = (jnp.where(base.wanted[:, None], k, 0) for k in sides[:2])
        sides = sides._replace(lower=lower, upper=upper)
        copula = GaussianCopula(base.correlations, recovery=surface.recovery)
        return expected_amounts(problem, copula, sides, problem.plan.times, base.used, struck)[:, 0]

    return jax.lax.map(one, bases)


def _interpolated(
    problem: Problem,
    surface: Surface,
    strike: Array,
    nodes: Float[Array, " node"],
    losses: Float[Array, "node date"],
) -> Float[Array, " date"]:
    """A base's expected loss, on a curve from nothing at 0 to the pool's own at its greatest."""
    amounts = problem.loss_amounts
    pool = einsum("dn,n->d", problem.marginals(problem.plan.times).probabilities, amounts)
    greatest = (amounts if problem.recovery_under(surface) is None else problem.weights).sum()
    lost = problem.realised[0]
    points = jnp.concatenate([jnp.zeros(1), jnp.clip(nodes - lost, 0, greatest), greatest[None]])
    values = jnp.concatenate([jnp.zeros_like(pool)[None], losses, pool[None]])
    return jax.vmap(concave_spline, (None, None, 1))(jnp.maximum(strike - lost, 0), points, values)
