"""What every engine provides."""

import abc
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffcdo.models.base import Draws, FactorModel, Outcomes, Scenarios
from diffcdo.numerics.arrays import einsum, epsilon


class Layers(NamedTuple):
    """Payoffs min(L, upper) - min(L, lower), where L sums the amounts of the names in default.

    Where scenarios have `Outcomes`, each amount is scaled by its outcome's fraction. The exact
    engine then needs `upper` to be above all losses, and leaves a `lower` of 0 to the caller.
    """

    amounts: Float[Array, " name"]
    lower: Float[Array, " layer"]
    upper: Float[Array, " layer"]
    present: Bool[Array, " name"] | None = None  # as in `Holdings`

    def payoffs(self, losses: Float[Array, "*state"]) -> Float[Array, "layer *state"]:
        def one(lower: Array, upper: Array) -> Array:
            return capped(losses, upper) - capped(losses, lower)

        return jax.vmap(one)(self.lower, self.upper)

    def above_all_losses(self, strikes: Array) -> Array:
        return strikes >= self.amounts.sum() * (1 - 64 * epsilon())


class Engine(eqx.Module):
    """A way to take expectations over defaults that are independent in each scenario."""

    label: eqx.AbstractClassVar[str]  # in results, on the command line and in saved files
    __getattribute__ = object.__getattribute__  # as for a `Model`


class DeterministicEngine(Engine):
    """An engine that sums over a model's own weighted scenarios."""

    samples_factors: ClassVar[bool] = False

    @abc.abstractmethod
    def expected_payoffs(self, scenarios: Scenarios, layers: Layers) -> Float[Array, "date layer"]:
        """The expectation of each layer's payoff at each date."""

    @abc.abstractmethod
    def distribution(
        self, scenarios: Scenarios, amounts: Float[Array, " name"]
    ) -> tuple[Float[Array, " level"], Float[Array, " level"]]:
        """Losses, in any order, and their probabilities, for scenarios of a single date."""

    def specialised(self, pools: Sequence[Float[np.ndarray, "side name"]]) -> "DeterministicEngine":
        """The engine for pools whose amounts are known on the host, if that saves compiling."""
        return self

    def draws(self, model: FactorModel) -> Draws | None:
        """The points that the model is to make its scenarios of, if the engine chooses them."""
        return None

    def granularity(self, names: int) -> int:
        """The size of pool whose losses, given the factors, are as certain as this engine's."""
        return names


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
    first = (p.probabilities * p.fractions).sum(0)
    return first, (p.probabilities * p.fractions**2).sum(0) - first**2


@jax.custom_jvp
def capped(loss: Array, strike: Array) -> Array:
    return jnp.minimum(loss, strike)


@capped.defjvp
def _capped_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """A strike is often a whole number of defaults, to within rounding. The slope there is the
    mean of the two sides, which is what central differences see."""
    loss, strike = primals
    tied = jnp.abs(loss - strike) < 64 * epsilon() * strike
    below = jnp.where(tied, 0.5, (loss <= strike).astype(loss.dtype))
    return capped(loss, strike), below * tangents[0] + (1 - below) * tangents[1]
