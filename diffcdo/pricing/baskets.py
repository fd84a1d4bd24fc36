"""The expected losses of nth-to-default baskets.

The probability that a basket is triggered needs only the count of defaults at each date. The loss
is that times a mean loss on default, plus an excess for the names that differ. In a short step,
name i triggers if it defaults while exactly n - 1 others have. Within a step, conditional default
probabilities are taken to move along a line, so names that default in one step do so in any order.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.engines.indicators import Amounts, simulated_payoff, with_slopes
from diffcdo.engines.simulation import Paths
from diffcdo.models.base import Conditional, Outcomes, Scenarios
from diffcdo.numerics.arrays import einsum, repeated, take
from diffcdo.numerics.counting import count_tree, leave_one_out
from diffcdo.pricing.attrition import Struck, scenarios_of
from diffcdo.pricing.sampling import at_other_dates, followed_scenarios
from diffcdo.problem import Problem
from diffcdo.structures import Basket

_STEPS = 4  # in a premium period, where names' losses differ
# The first period's. At a high correlation, the ratio of two default times is what stays the same.
_FIRST_STEPS = 1.4 ** np.arange(-15, 1)
_MOST_NODES = 4  # along a step's line, which is exact for up to eight names


def step_times(problem: Problem, times: Any) -> Any:
    """The ends of the steps, which include the `times`."""
    if _basket(problem).alike:
        return times
    ends = np.r_[_FIRST_STEPS, 1 + np.arange(1, _STEPS * (len(times) - 1) + 1) / _STEPS]
    shares = np.clip(1 - np.abs(ends[:, None] - np.arange(1, len(times) + 1)), 0, 1)
    return (times[None] * shares).sum(1)


def _last_steps(problem: Problem) -> np.ndarray:
    """Of each period."""
    periods = np.arange(len(problem.plan.times))
    return periods if _basket(problem).alike else len(_FIRST_STEPS) - 1 + _STEPS * periods


def basket_seasoning(problem: Problem) -> tuple[Float[Array, " trade"], Float[Array, " trade"]]:
    """1 for each basket that is not yet triggered, and what each of the others has paid."""
    left, recoveries = _needed(problem) > 0, jnp.append(_basket(problem).past_recoveries, 1.0)
    recovered = recoveries.at[problem.terms.attach.astype(int)].get(mode="clip")
    paid = 1 - (recovered if problem.fixed_recovery is None else problem.fixed_recovery)
    return 1.0 * left, ~left * paid


def basket_attrition(problem: Problem, struck: Struck) -> Float[Array, "2 trade date"]:
    """By the exact engine."""
    assert struck is None  # a basket's loss is not linear in it
    model = problem.factor_model
    marginals = problem.marginals(jnp.asarray(step_times(problem, problem.plan.times)))
    (triggers, pivots), parts = _tables(problem), _parts(problem)

    def triggered(scenarios: Scenarios) -> Float[Array, "date trade"]:
        def weighted_sum(p: Array | Outcomes, weights: Array) -> Array:
            masses = count_tree(_split(p, *parts)[0])[-1][:, 0]
            return einsum("jk,k->j", triggers, einsum("ks,s->k", masses, weights))

        return scenarios.total(weighted_sum)

    if _basket(problem).alike:
        return _attrition(problem, triggered(_scenarios(problem)), 0.0)
    followed, last = followed_scenarios(problem, marginals), _last_steps(problem)
    ends = take(followed, last) if model.constant_factors else _scenarios(problem)
    nodes, masses = np.polynomial.legendre.leggauss(min(_MOST_NODES, (pivots.shape[1] + 1) // 2))

    def excess(step: Float[Array, "3 name scenario"], weights: Array) -> Float[Array, " trade"]:
        start, end, gains = step
        p = jnp.concatenate([start + (node + 1) / 2 * (end - start) for node in nodes], axis=1)
        table = jnp.broadcast_to(pivots[..., None], (*pivots.shape, p.shape[1]))
        gains = jnp.concatenate([mass / 2 * gains * weights[None] for mass in masses], axis=1)
        return einsum("jns,ns->j", leave_one_out(count_tree(p), table), gains)

    earlier, factors = at_other_dates(model, followed, -1)
    count = len(followed.weights)
    steps = _Step(earlier, followed.conditional, jnp.arange(count) > 0, repeated(parts, count))
    pairs = jnp.stack([factors, followed.factors], axis=2)
    excesses = Scenarios(followed.weights, pairs, steps).total(excess)
    return _attrition(problem, triggered(ends), excesses.cumsum(0)[last])


def simulated_baskets(
    problem: Problem, probabilities: Float[Array, "step name"], paths: Paths
) -> tuple[Array, Float[Array, "date path"]]:
    """Each path's attrition by date, and its count of defaults less the mean."""
    needed, held, ends = _needed(problem)[:, None], _held(problem), _last_steps(problem)
    amounts, recoveries = Amounts(held[None], 0 * held[None]), problem.paid_curves.recoveries
    means = einsum("dn,n->d", probabilities[ends], held)

    def at_end(date: Array) -> Array:
        def payoff(counts: Float[Array, "1 state"]) -> Array:
            reached = jnp.heaviside(jax.lax.stop_gradient(counts) - needed + 0.5, 0.0) * (
                needed > 0
            )
            return jnp.append(reached, counts - means[(date > ends).sum()], axis=0)

        return simulated_payoff(payoff, amounts, recoveries, *paths.at(date), paths.barriers)

    def pivotal(sums: Float[Array, "3 state"]) -> Array:
        count, alive, defaulted = sums[:, None]
        return (count == needed - 1) * alive + (count == needed) * defaulted

    def excess(date: Array) -> Array:
        (earlier, before), (later, now) = paths.at(jnp.maximum(date - 1, 0)), paths.at(date)
        step = _Step(earlier, later, date > 0, _parts(problem))
        start, end, gains = step(jnp.stack([before, now], axis=1))
        p = start + paths.spare[None] * (end - start)
        taken = jnp.heaviside(p - paths.barriers.uniforms, 0.0)
        adds = jnp.stack([jnp.broadcast_to(held[:, None], p.shape), -gains, gains])
        sums = (adds * taken[None]).sum(1).at[1].add(gains.sum(0))
        return with_slopes(pivotal, sums, p[None], taken[None], adds[None])

    results, excesses = paths.by_date(at_end, ends), 0.0
    if not _basket(problem).alike:
        excesses = paths.by_date(excess, np.arange(ends[-1] + 1)).cumsum(0)[ends]
    triggered = results[:, :-1]
    return jnp.stack([_mean_loss(problem) * triggered + excesses, triggered], 1), results[:, -1]


class _Step(Conditional):
    """Default probabilities at a step's start and end, and each name's excess loss within it."""

    earlier: Conditional
    later: Conditional
    begun: Array  # false for the first step, at whose start nobody is in default
    parts: tuple[Array, Array, Array]

    def __call__(self, factors: Float[Array, "scenario 2 ..."]) -> Float[Array, "3 name scenario"]:
        start = self.begun * _split(self.earlier(factors[:, 0]), *self.parts)
        end = _split(self.later(factors[:, 1]), *self.parts)
        return jnp.stack([start[0], end[0], end[1] - start[1]])


def _split(p: Array | Outcomes, held: Array, recoveries: Array, mean_loss: Array) -> Array:
    """Each name's default probability, and its expected loss beyond `mean_loss` times that."""
    if not isinstance(p, Outcomes):
        p = Outcomes(p[None], recoveries[None, :, None])
    excess = p.probabilities * (1 - p.fractions - mean_loss)
    return held[None, :, None] * jnp.stack([p.probabilities.sum(0), excess.sum(0)])


def _parts(problem: Problem) -> tuple[Array, Array, Array]:
    return _held(problem), problem.paid_curves.recoveries, _mean_loss(problem)


def _scenarios(problem: Problem) -> Scenarios:
    scenarios = scenarios_of(problem, problem.marginals(problem.plan.times))
    return scenarios.at_dates(problem.used_dates)


def _attrition(problem: Problem, triggered: Array, excess: Array | float) -> Array:
    return jnp.stack([(_mean_loss(problem) * triggered + excess).T, triggered.T])


def _tables(problem: Problem) -> tuple[Float[Array, "trade count"], Float[Array, "trade others"]]:
    """The counts of future defaults at which each basket is triggered, and is one short of that."""
    counts, needed = jnp.arange(len(problem.plan.rows) + 1)[None], _needed(problem)[:, None]
    return 1.0 * ((counts >= needed) & (needed > 0)), 1.0 * (counts[:, :-1] == needed - 1)


def _mean_loss(problem: Problem) -> Float[Array, ""]:
    """Weighted by default probability, which keeps the excess small."""
    chances = problem.marginals(problem.plan.times[-1:]).probabilities[0] + 1e-12
    shares = jax.lax.stop_gradient(chances / chances.sum())
    return einsum("n,n", shares, 1 - problem.paid_curves.recoveries)


def _needed(problem: Problem) -> Float[Array, " trade"]:
    return problem.terms.detach - problem.holdings.defaulted


def _held(problem: Problem) -> Float[Array, " name"]:
    return problem.holdings.notionals


def _basket(problem: Problem) -> Basket:
    assert isinstance(problem.structure, Basket)
    return problem.structure
