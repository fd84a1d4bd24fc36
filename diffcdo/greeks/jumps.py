"""Jump to default: the loss paid if a name defaulted now, plus the change in what is left."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.core.defaults import Drawing, JointDefaults, Sampler
from diffcdo.core.estimate import Estimate
from diffcdo.core.payoff import of_outstanding
from diffcdo.core.scenarios import (
    Conditional,
    Outcomes,
    RandomRecovery,
    Scenarios,
    TypicalFractions,
)
from diffcdo.engines.base import Engine
from diffcdo.numerics.arrays import repeated
from diffcdo.numerics.loops import map_where
from diffcdo.numerics.modules import replace
from diffcdo.numerics.programs import program
from diffcdo.pricing.problem import Problem


def jumps_are_derivatives(problem: Problem) -> bool:
    """Where an expectation is linear in a name's default probability, its slope is the jump."""
    return problem.bound.linear_in_names and problem.engine.is_linear_for(problem.payoff)


@program
def jumps_by_repricing(problem: Problem) -> Float[Array, "trade name"]:
    contract, recoveries = problem.contract, problem.curves.recoveries

    def worth(name: Array) -> Array:
        after = contract.after_default(name, recoveries[name])
        chosen = jax.tree.map(functools.partial(jnp.where, name < 0), contract, after)
        return chosen.worth(replace(problem, contract=chosen).expect().mean, problem.curves)

    names = jnp.arange(-1, len(recoveries))  # the first stands for no default
    worths = map_where(jnp.append(True, contract.payoff.holdings.present), worth, names)
    return contract.notional[:, None] * (worths[1:] - worths[:1]).T


@program
def jumps_by_derivative(problem: Problem) -> Float[Array, "trade name"]:
    """One Jacobian serves every name. Dates are independent, so can be summed."""
    contract, curves = problem.contract, problem.curves

    def summed(extra: Array) -> tuple[Array, Array]:
        by_date = replace(problem, engine=_Forcing(problem.engine, extra)).expect().mean
        return by_date.sum(-1), by_date

    nobody = jnp.zeros((len(problem.payoff.dates.times), len(curves.recoveries)))
    changes, before = jax.jacrev(summed, has_aux=True)(nobody)
    paid = problem.payoff.paid(curves).recoveries
    left, lost = problem.payoff.seasoning(paid)

    def worth(name: Array, change: Array) -> Array:
        after = contract.after_default(name, curves.recoveries[name])
        left_after, lost_after = after.payoff.seasoning(paid)
        at_once = jnp.stack([lost_after - lost, left - left_after])
        later = left[None, :, None] * (before + change) - at_once[..., None]
        return after.worth(of_outstanding(later, left_after), curves)

    worths = jax.vmap(worth, (0, 3), 1)(jnp.arange(nobody.shape[1]), changes)
    return contract.notional[:, None] * (worths - contract.worth(before, curves)[:, None])


class _Forcing(Engine):
    """Shows an engine the model's defaults with forced ones added."""

    engine: Engine
    extra: Float[Array, "date name"]

    def expect(self, payoff: Any, defaults: JointDefaults) -> Estimate:
        return self.engine.expect(payoff, _WithForced(defaults.curves, defaults, self.extra))


class _WithForced(JointDefaults):
    """Each name also defaults with an `extra` probability, independently, at its mean recovery."""

    inner: JointDefaults
    extra: Float[Array, "date name"]

    def probabilities(self, times: Array) -> Array:
        p = self.inner.probabilities(times)
        return p + self.extra * (1 - p)

    def scenarios(
        self, times: Array, granularity: int | None = None, draws: Drawing = None
    ) -> Scenarios:
        found = self.inner.scenarios(times, granularity, draws)
        return replace(found, conditional=self._forced(found.conditional))

    def sampler(self, times: Array, *, smooth: bool) -> Sampler:
        found = self.inner.sampler(times, smooth=smooth)
        return found._replace(conditional=self._forced(found.conditional))

    def _forced(self, inner: Conditional) -> Conditional:
        if not isinstance(inner, RandomRecovery):
            return _Forced(inner, self.extra)
        return _ForcedOutcomes(inner, self.extra, repeated(self.curves.recoveries, len(self.extra)))


class _Forced(Conditional):
    inner: Conditional
    extra: Float[Array, "*date name"]

    def __call__(self, factors: Array) -> Float[Array, "name scenario"]:
        p = self.inner(factors)
        return p + self.extra[:, None] * (1 - p)


class _ForcedOutcomes(RandomRecovery):
    inner: RandomRecovery
    extra: Float[Array, "*date name"]
    recoveries: Float[Array, "*date name"]

    def __call__(self, factors: Array) -> Outcomes:
        p, recoveries = self.inner(factors)
        added = (jnp.broadcast_to(x[:, None], p.shape[1:]) for x in (self.extra, self.recoveries))
        kept = (p * (1 - self.extra[None, :, None]), recoveries)
        return Outcomes(*(jnp.append(a, b[None], 0) for a, b in zip(kept, added, strict=True)))

    def typical(self) -> TypicalFractions:
        fractions, steady = self.inner.typical()
        return TypicalFractions(
            jnp.append(fractions, self.recoveries[None], 0) if steady else fractions, steady
        )
