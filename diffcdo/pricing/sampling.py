"""A problem's paths, and the scenarios that can be followed from one date to another."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.engines.indicators import Amounts, simulated_payoff
from diffcdo.engines.monte_carlo import MonteCarlo
from diffcdo.engines.simulation import Paths, Simulation, fixed_points
from diffcdo.models.base import Conditional, FactorModel, Marginals, Scenarios
from diffcdo.numerics.arrays import einsum, take
from diffcdo.pricing.attrition import scenarios_of
from diffcdo.problem import Problem

_FOLLOWED_PATHS = 2048


def simulation_of(problem: Problem, marginals: Marginals, times: np.ndarray | None) -> Simulation:
    """`times` are the marginals' own, for a model that draws exact paths only if it has them."""
    model, engine = problem.factor_model, problem.engine
    assert isinstance(engine, MonteCarlo)
    simulation = Simulation.of(engine, model, problem.graded(marginals), times)
    return simulation._replace(
        conditional=_with_recovery(problem, simulation.conditional, marginals)
    )


def paths_attrition(
    problem: Problem,
    probabilities: Float[Array, "date name"],
    paths: Paths,
    amounts: Amounts,
    attrition: Callable[[Float[Array, "sum state"]], Float[Array, "2 trade state"]],
) -> tuple[Float[Array, "date 2 trade path"], Float[Array, "date path"]]:
    """Each path's attrition by date, and the loss of all its names less the mean of that, which
    must be the first of the sums."""
    means = einsum("dn,n->d", probabilities, problem.loss_amounts)

    def one_date(date: Array) -> tuple[Array, Array]:
        def payoff(sums: Float[Array, "sum state"]) -> Float[Array, "payoff state"]:
            return jnp.concatenate([*attrition(sums), sums[:1] - means[date]])

        recoveries = problem.paid_curves.recoveries
        results = simulated_payoff(payoff, amounts, recoveries, *paths.at(date), paths.barriers)
        return results[:-1].reshape(2, -1, results.shape[1]), results[-1]

    return paths.by_date(one_date, np.arange(len(means)))


def followed_scenarios(problem: Problem, marginals: Marginals) -> Scenarios:
    """Those of a model whose factors are constant, or else a fixed set of paths of the factors."""
    model, dates = problem.factor_model, len(marginals.times)
    if model.constant_factors:
        return scenarios_of(problem, marginals)
    driver = model.driver(problem.graded(marginals))
    drawn, weights = fixed_points(driver, _FOLLOWED_PATHS)
    factors, ratios = jax.vmap(drawn.at)(jnp.arange(dates))
    conditional = _with_recovery(problem, driver.conditional, marginals)
    return Scenarios(ratios * weights[None], factors, conditional)


def at_other_dates(
    model: FactorModel, followed: Scenarios, step: int
) -> tuple[Conditional, Float[Array, "date scenario ..."]]:
    """The conditional and factors so many dates on from each scenario, up to the first or last."""
    count = len(followed.weights)
    dates = np.clip(np.arange(count) + step, 0, count - 1)
    factors = followed.factors if model.constant_factors else followed.factors[dates]
    return take(followed.conditional, dates), factors


def _with_recovery(problem: Problem, graded: Conditional, marginals: Marginals) -> Conditional:
    model = problem.factor_model
    if (recovery := problem.recovery_under(model)) is None:
        return graded
    return recovery.given(
        graded, marginals, lambda: model.name_scenarios(problem.graded(marginals))
    )
