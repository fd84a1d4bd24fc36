"""Forced defaults. Where an expectation is linear in each name's default probability, its slope
in the chance of a forced default is the whole effect of that default."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.core.defaults import Drawing, JointDefaults, Sampler
from diffcdo.core.estimate import Estimate
from diffcdo.core.scenarios import Conditional, Outcomes, RandomRecovery, Scenarios, Typical
from diffcdo.engines.base import Engine
from diffcdo.numerics.arrays import einsum, repeated, replace
from diffcdo.pricing.problem import Problem


def can_force(problem: Problem) -> bool:
    """Whether the Jacobian takes forced defaults. Under a stochastic recovery they are one more
    outcome, which would slow a sum over scenarios for every Greek."""
    bound, engine, payoff = problem.bound, problem.engine, problem.payoff
    fixed = payoff.fixed_recovery is not None or not bound.outline().stochastic_recovery
    linear = bound.linear_in_names and engine.is_linear_for(payoff) and not payoff.of_two_dates
    return linear and (fixed or engine.samples)


class Forcing(Engine):
    """Shows an engine the model's defaults with forced ones added."""

    engine: Engine
    extra: Float[Array, "date name"]  # always 0: only slopes in it are taken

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

    def _forced(self, inner: Any) -> Conditional:
        if not inner.stochastic:
            return _Forced(inner, self.extra)
        return _ForcedOutcomes(inner, self.extra, repeated(self.curves.recoveries, len(self.extra)))


class _Forced(Conditional):
    inner: Conditional
    extra: Float[Array, "*date name"]

    def __call__(self, factors: Array) -> Float[Array, "name scenario"]:
        return _either(self.inner(factors), self.extra)


@jax.custom_jvp
def _either(p: Float[Array, "name scenario"], extra: Float[Array, " name"]) -> Array:
    """p + extra (1 - p), at extra = 0, so that only its slope costs anything."""
    return p


@_either.defjvp
def _either_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (p, extra), (d_p, d_extra) = primals, tangents
    # As a matrix product, since XLA transposes that far better than it does a broadcast.
    return _either(p, extra), d_p + einsum("n,s->ns", d_extra, jnp.ones(p.shape[1])) * (1 - p)


class _ForcedOutcomes(RandomRecovery):
    inner: RandomRecovery
    extra: Float[Array, "*date name"]
    recoveries: Float[Array, "*date name"]

    def __call__(self, factors: Array) -> Outcomes:
        p, recoveries = self.inner(factors)
        added = (jnp.broadcast_to(x[:, None], p.shape[1:]) for x in (self.extra, self.recoveries))
        kept = (p * (1 - self.extra[None, :, None]), recoveries)
        return Outcomes(*(jnp.append(a, b[None], 0) for a, b in zip(kept, added, strict=True)))

    def typical(self) -> Typical:
        fractions, steady = self.inner.typical()
        return Typical(
            jnp.append(fractions, self.recoveries[None], 0) if steady else fractions, steady
        )
