"""The expected losses of tranches, under any model."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.engines.base import Layers
from diffcdo.engines.exact import Exact
from diffcdo.engines.indicators import Amounts
from diffcdo.engines.simulation import Paths
from diffcdo.models.base import FactorModel
from diffcdo.models.base_correlation import Skew, Surface
from diffcdo.models.mapping import Mapping
from diffcdo.numerics.arrays import nan_unless
from diffcdo.numerics.derivatives import keeping_rules
from diffcdo.pricing.attrition import (
    Struck,
    expected_amounts,
    of_outstanding,
    outstanding,
    sides_of,
)
from diffcdo.pricing.mapping import index_weights, mapped_skews
from diffcdo.pricing.sampling import paths_attrition
from diffcdo.pricing.surface import surface_amounts
from diffcdo.problem import Problem


def tranche_seasoning(problem: Problem) -> tuple[Float[Array, " trade"], Float[Array, " trade"]]:
    attach, detach = problem.terms.attach, problem.terms.detach
    sides = sides_of(problem, attach, detach)
    taken = 1 - (sides.upper - sides.lower) / (detach - attach)[None]
    taken = jnp.where((problem.holdings.defaulted > 0) & (sides.lower <= 0), taken, 0)
    return outstanding(taken.sum(0)), taken[0]


def tranche_attrition(problem: Problem, struck: Struck) -> Float[Array, "2 tranche date"]:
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

    def attrition(sums: Float[Array, "side state"]) -> Float[Array, "2 tranche state"]:
        return as_fractions(problem, jax.vmap(Layers.payoffs)(layers, sums))

    return paths_attrition(problem, probabilities, paths, amounts, attrition)


def as_fractions(
    problem: Problem, amounts: Float[Array, "side tranche date"]
) -> Float[Array, "2 tranche date"]:
    attach, detach = problem.terms.attach, problem.terms.detach
    width = nan_unless((attach >= 0) & (attach < detach) & (detach <= 1), detach - attach)
    taken = jnp.stack([amounts[0], amounts.sum(0)]) / width[None, :, None]
    return of_outstanding(taken, tranche_seasoning(problem)[0])


def _attrition(problem: Problem, skews: Skew | None, struck: Struck) -> Array:
    if not isinstance(problem.engine, Exact):
        return _lost_and_retired((problem, skews, struck))
    amounts = (problem.curves.recoveries, problem.holdings, problem.fixed_recovery)
    return keeping_rules(_lost_and_retired, (problem, skews, struck), fragile=amounts)


@jax.jit
def _lost_and_retired(args: tuple[Problem, Skew | None, Struck]) -> Array:
    problem, skews, struck = args
    model, plan = problem.model, problem.plan
    if isinstance(model, FactorModel):
        sides = sides_of(problem, problem.terms.attach, problem.terms.detach)
        amounts = expected_amounts(problem, model, sides, plan.times, problem.used_dates, struck)
    else:
        assert isinstance(model, Surface)
        assert skews is not None
        amounts = surface_amounts(problem, model, skews, struck)
    return as_fractions(problem, amounts)
