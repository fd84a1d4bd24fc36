"""The expected losses of tranches, under any model."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.engines.base import Layers
from diffcdo.engines.exact import Exact
from diffcdo.engines.indicators import Amounts, simulated_payoff
from diffcdo.engines.simulation import Paths
from diffcdo.models.base import FactorModel
from diffcdo.models.base_correlation import Skew, Surface
from diffcdo.models.mapping import Mapping
from diffcdo.numerics.arrays import einsum, epsilon, nan_unless
from diffcdo.numerics.derivatives import keeping_rules
from diffcdo.pricing.attrition import expected_amounts, sides_of
from diffcdo.pricing.mapping import index_weights, mapped_skews
from diffcdo.pricing.surface import surface_amounts
from diffcdo.problem import Problem


def tranche_seasoning(problem: Problem) -> tuple[Float[Array, " trade"], Float[Array, " trade"]]:
    attach, detach = problem.terms.attach, problem.terms.detach
    sides = sides_of(problem, attach, detach)
    taken = 1 - (sides.upper - sides.lower) / (detach - attach)[None]
    taken = jnp.where(problem.holdings.defaulted > 0, taken, 0)
    left = 1 - taken.sum(0)
    return jnp.where(left > epsilon() ** 0.75, left, 0), taken[0]


def tranche_attrition(
    problem: Problem, struck: Float[Array, "date name"] | None = None
) -> Float[Array, "2 tranche date"]:
    """By an engine that sums over scenarios."""
    model = problem.model
    if not isinstance(model, Mapping):
        skews = jax.vmap(model.skew)(problem.plan.horizons) if isinstance(model, Surface) else None
        return _attrition(problem, skews, struck)
    by_index = [
        _attrition(problem.replace(model=s.surface), mapped_skews(problem, model, s), struck)
        for s in model.sources
    ]
    weights = index_weights(problem, model)[:, problem.plan.contracts]
    return (weights[:, None, :, None] * jnp.stack(by_index)).sum(0)


def simulated_tranches(
    problem: Problem, probabilities: Float[Array, "date name"], paths: Paths
) -> tuple[Float[Array, "date 2 tranche path"], Float[Array, "date path"]]:
    """Each path's attrition by date, and its pool's loss less the mean."""
    sides, weights = sides_of(problem, problem.terms.attach, problem.terms.detach), problem.weights
    layers = jax.vmap(lambda side: side.layers(problem))(sides)
    losses = sides.losses[:, None]
    amounts = Amounts(losses * weights[None], jnp.where(losses, -weights[None], weights[None]))
    means = einsum("dn,n->d", probabilities, problem.loss_amounts)

    def one_date(date: Array) -> tuple[Array, Array]:
        def payoff(sums: Float[Array, "side state"]) -> Float[Array, "payoff state"]:
            attrition = as_fractions(problem, jax.vmap(Layers.payoffs)(layers, sums))
            return jnp.concatenate([*attrition, sums[:1] - means[date]])

        recoveries = problem.paid_curves.recoveries
        results = simulated_payoff(payoff, amounts, recoveries, *paths.at(date), paths.barriers)
        return results[:-1].reshape(2, -1, results.shape[1]), results[-1]

    return paths.by_date(one_date, np.arange(len(means)))


def as_fractions(
    problem: Problem, amounts: Float[Array, "side tranche date"]
) -> Float[Array, "2 tranche date"]:
    attach, detach, (left, _) = (
        problem.terms.attach,
        problem.terms.detach,
        tranche_seasoning(problem),
    )
    width = nan_unless((attach >= 0) & (attach < detach) & (detach <= 1), detach - attach)
    scale = (left > 0) / (width * jnp.where(left > 0, left, 1))
    return jnp.stack([amounts[0], amounts.sum(0)]) * scale[None, :, None]


def _attrition(problem: Problem, skews: Skew | None, struck: Array | None) -> Array:
    if not isinstance(problem.engine, Exact):
        return _lost_and_retired((problem, skews, struck))
    amounts = (problem.curves.recoveries, problem.holdings, problem.fixed_recovery)
    return keeping_rules(_lost_and_retired, (problem, skews, struck), fragile=amounts)


@jax.jit
def _lost_and_retired(args: tuple[Problem, Skew | None, Array | None]) -> Array:
    problem, skews, struck = args
    model, plan = problem.model, problem.plan
    if isinstance(model, FactorModel):
        sides = sides_of(problem, problem.terms.attach, problem.terms.detach)
        used = plan.used[plan.contracts].any(0)
        amounts = expected_amounts(problem, model, sides, plan.times, used, struck)
    else:
        assert isinstance(model, Surface)
        assert skews is not None
        amounts = surface_amounts(problem, model, skews, struck)
    return as_fractions(problem, amounts)
