"""Values of the market factors, given which names default independently."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from diffcdo.numerics.arrays import einsum, epsilon, replace
from diffcdo.numerics.devices import across_devices
from diffcdo.numerics.loops import apart, map_each, row_sums
from diffcdo.numerics.special import normal_call, normal_quantile

BLOCK = 16  # scenarios that an engine sees at once: few enough for its work to stay in cache


class Barriers(NamedTuple):
    """Each name's idiosyncratic uniform U. On a path, it is in default while U < p(t | factors)."""

    uniforms: Float[Array, "name path"]
    normals: Float[Array, "name path"]  # their normal quantiles


class Outcomes(NamedTuple):
    """The ways in which each name can default, under a stochastic recovery."""

    probabilities: Float[Array, "outcome name scenario"]
    fractions: Float[Array, "outcome name scenario"]  # of its notional: recovered, or else lost

    @classmethod
    def of(cls, p: "Array | Outcomes", recoveries: Float[Array, " name"]) -> "Outcomes":
        """Whatever a `Conditional` gave. A fixed recovery is a single outcome."""
        return p if isinstance(p, Outcomes) else cls(p[None], recoveries[None, :, None])


class Typical(NamedTuple):
    """Each outcome's typical recovery or LGD, near which those of the scenarios lie."""

    fractions: Float[Array, "outcome name"]  # unless they are steady, one row may stand for all
    steady: bool  # whether they are the same in every scenario


class Conditional(eqx.Module):
    """p(t | factors): conditional default probabilities. Every leaf has a first axis of dates."""

    @abc.abstractmethod
    def __call__(self, factors: Float[Array, "scenario ..."]) -> Any:
        """By name and scenario at one date, that axis having been taken away."""

    @property
    def stochastic(self) -> bool:
        """Whether recoveries vary with the scenario too, so that a call gives `Outcomes`."""
        return False

    def typical(self) -> Typical:
        """At one date, if it is `stochastic`."""
        raise NotImplementedError

    def stress(self, factors: Float[Array, "scenario ..."]) -> Float[Array, "name scenario"]:
        """How bad each scenario is for each name, on the scale of a normal score."""
        return normal_quantile(1e-6 + (1 - 2e-6) * jnp.clip(self(factors), 0, 1))

    def defaulted(self, factors: Array, barriers: Barriers) -> Float[Array, "name path"]:
        """1 for a name in default, and otherwise 0. NaN stays NaN."""
        return jnp.heaviside(self(factors) - barriers.uniforms, 0.0)


class LinearHazard(Conditional):
    """A cumulative hazard that is linear in 1 and the factors."""

    coefficients: Float[Array, "*date name term"]

    def __call__(self, factors: Float[Array, "scenario factor"]) -> Float[Array, "name scenario"]:
        """p(t | X) = 1 - exp(-a_0(t) - sum of a_j(t) X_j)."""
        terms = jnp.concatenate([jnp.ones((1, len(factors))), factors.T])
        return 1 - jnp.exp(-einsum("nc,cs->ns", self.coefficients, terms))


class RandomRecovery(Conditional):
    """A conditional that gives `Outcomes`, since recoveries vary with the scenario too."""

    @property
    def stochastic(self) -> bool:
        return True


class Scenarios(eqx.Module):
    """A quadrature rule over the factors at each date. Scenarios with no weight are skipped."""

    weights: Float[Array, "date scenario"]
    factors: Float[Array, "date scenario ..."]
    conditional: Conditional
    continuous: ClassVar[bool] = False

    def total(
        self, weighted_sum: Callable[[Any, Float[Array, " block"]], Array]
    ) -> Float[Array, "date ..."]:
        """Adds up `weighted_sum(p, weights)` over blocks of scenarios, at each date.

        `p` holds the conditional default probabilities by name and scenario, or else `Outcomes`.
        """

        def in_blocks(x: Array) -> Float[Array, "date block scenario ..."]:
            x = jnp.pad(x, [(0, 0), (0, -x.shape[1] % BLOCK)] + [(0, 0)] * (x.ndim - 2))
            return x.reshape(len(x), -1, BLOCK, *x.shape[2:])

        def one_block(conditional: Conditional, block: tuple[Array, Array]) -> Array:
            return weighted_sum(apart(lambda: conditional(block[0])), block[1])

        def some_dates(dates: Any) -> Array:
            conditional, blocks = dates
            return row_sums(blocks[1].any(2), one_block, conditional, blocks)

        blocks = (in_blocks(self.factors), in_blocks(self.weights))
        return across_devices(some_dates, (self.conditional, blocks))

    def means(self, amounts: Float[Array, " name"]) -> Float[Array, "date scenario"]:
        """E[L | factors], where L sums the amounts of the names in default."""
        dates = (self.conditional, self.factors)
        return map_each(lambda date: moments(date[0](date[1]), amounts)[0], dates)

    def normal_excess(
        self, amounts: Array, strikes: Array, wanted: Bool[Array, " strike"]
    ) -> Float[Array, "date strike"]:
        """E[max(L - strike, 0)] for an L that is normal given the factors; E[L] if not `wanted`."""

        def weighted_sum(p: Array, weights: Array) -> Array:
            mean, variance = moments(p, amounts)
            excess = normal_call(mean[None], variance[None], strikes[:, None])
            return einsum("js,s->j", jnp.where(wanted[:, None], excess, mean[None]), weights)

        return self.total(weighted_sum)

    @property
    def costs_by_strike(self) -> bool:
        """Whether each strike is a sum of its own, whatever the engine."""
        return self.conditional.stochastic

    def reweighted(self, weights: Float[Array, "date scenario"]) -> Self:
        return replace(self, weights=weights)

    def at_dates(self, used: Bool[Array, " date"]) -> Self:
        """With no weight at the other dates."""
        return self.reweighted(jnp.where(used[:, None], self.weights, 0))

    def for_single_names(self) -> "Scenarios":
        """The fewest scenarios that are right for one name at a time."""
        return self


class Continuum(Scenarios):
    """Quadrature nodes of one continuous factor, in order, and not atoms of a discrete one."""

    continuous: ClassVar[bool] = True


def moments(
    p: Float[Array, "name scenario"] | Outcomes, amounts: Float[Array, " name"]
) -> tuple[Float[Array, " scenario"], Float[Array, " scenario"]]:
    """The mean and variance of the loss in each scenario."""
    first, spread = name_moments(p)
    return einsum("n,ns->s", amounts, first), einsum("n,ns->s", amounts**2, spread)


def name_moments(p: Float[Array, "name scenario"] | Outcomes) -> tuple[Array, Array]:
    """The mean and variance of each name's loss, for an amount of 1."""
    if not isinstance(p, Outcomes):
        return p, p * (1 - p)
    outcomes = list(zip(*map(jnp.unstack, p), strict=True))
    first, second = (jnp.asarray(sum(chance * x**n for chance, x in outcomes)) for n in (1, 2))
    return first, second - first**2


def may_cross(gap: Array, variance: Array, largest: ArrayLike) -> Array:
    """Whether a loss may lie `gap` from its mean, if no name loses more than `largest`. This is
    Bernstein's inequality, with room for one more default, for jump to default."""
    gap = jnp.maximum(jnp.abs(gap) - largest, 0)
    return gap**2 < -1.6 * math.log(epsilon()) * (variance + largest * gap / 3) + epsilon() ** 2
