"""The payoff of tranches: layers of a pool's loss."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from diffcdo.core.paths import Amounts
from diffcdo.core.payoff import Dates, Expected, OfSums, of_outstanding, outstanding
from diffcdo.core.scenarios import Outcomes, RandomRecovery, Scenarios, Typical, moments
from diffcdo.numerics.arrays import epsilon, nan_unless, repeated, replace
from diffcdo.numerics.derivatives import without_curvature


class LossLayers(NamedTuple):
    """Payoffs min(L, upper) - min(L, lower), where L sums the amounts of the names in default.

    Under a stochastic recovery, each amount is scaled by the fraction that its outcome loses.
    """

    amounts: Float[Array, " name"]
    lower: Float[Array, " layer"]
    upper: Float[Array, " layer"]
    present: Bool[Array, " name"] | None = None  # false for a spare place, whose amount is 0

    def payoffs(self, losses: Float[Array, "*state"]) -> Float[Array, "layer *state"]:
        def one(lower: Array, upper: Array) -> Array:
            return capped(losses, upper) - capped(losses, lower)

        return jax.vmap(one)(self.lower, self.upper)

    def on_a_lattice(self) -> "LossLayers":
        """With NaN for second derivatives in the amounts and strikes. Those are a density of the
        loss, which a lattice does not have."""
        amounts, lower, upper = without_curvature((self.amounts, self.lower, self.upper))
        return LossLayers(amounts, lower, upper, self.present)

    def above_all_losses(self, strikes: Array) -> Array:
        return strikes >= self.amounts.sum() * (1 - 64 * epsilon())

    def inside(self, strikes: Array) -> Array:
        return (strikes > 0) & ~self.above_all_losses(strikes)

    def moments(self, p: Any) -> tuple[Float[Array, " scenario"], Float[Array, " scenario"]]:
        """The mean and variance of L in each scenario, from the `p` of `Scenarios.total`."""
        return moments(p, self.amounts)


class PoolSide(NamedTuple):
    """Layers of a pool's future loss, or of its future recoveries."""

    layers: LossLayers  # with each name's recovery at its mean
    weights: Float[Array, " name"]
    losses: Bool[Array, ""]

    def under(self, scenarios: Scenarios) -> tuple[Scenarios, LossLayers]:
        """The scenarios and layers for the loss or the recovery leg. Under a stochastic recovery,
        the amounts are whole weights, which each outcome's fraction scales."""
        if not scenarios.conditional.stochastic:
            return scenarios, self.layers
        conditional = _OnSide(scenarios.conditional, repeated(self.losses, len(scenarios.weights)))
        layers = self.layers._replace(amounts=self.weights)
        return replace(scenarios, conditional=conditional), layers


class _OnSide(RandomRecovery):
    inner: Any  # whose outcomes are recoveries
    losses: Bool[Array, "*date"]

    def __call__(self, factors: Array) -> Outcomes:
        probabilities, recoveries = self.inner(factors)
        return Outcomes(probabilities, self._on_side(recoveries))

    def typical(self) -> Typical:
        recoveries, steady = self.inner.typical()
        return Typical(self._on_side(recoveries), steady)

    def _on_side(self, recoveries: Array) -> Array:
        return jnp.where(self.losses, 1 - recoveries, recoveries)


class TrancheLoss(OfSums):
    """Losses eat into tranches from below. If they `amortise`, recoveries retire them from above.

    Equal strikes share their work if they are `fixed_strikes`, which need no derivative each.
    """

    amortises: bool = eqx.field(static=True)
    fixed_strikes: bool = eqx.field(static=True)
    title: ClassVar[str] = "a tranche"
    of_one_loss: ClassVar[bool] = True

    def strikes(self) -> tuple[Float[Array, "side layer"], Float[Array, "side layer"]]:
        """The lower and upper strikes on future losses and recoveries, net of past ones."""
        past = self.realised[: 1 + self.amortises, None]
        strikes = ((self.attach, 1 - self.detach), (self.detach, 1 - self.attach))
        lower, upper = (jnp.stack(k[: len(past)]) for k in strikes)
        return jnp.where(lower >= past, lower - past, 0), jnp.where(upper >= past, upper - past, 0)

    def sides(self, recoveries: Array) -> PoolSide:
        """Stacked: losses first."""
        lower, upper = self.strikes()
        weights, present = repeated((self.holdings.weights, self.holdings.present), len(lower))
        amounts = weights * jnp.stack([1 - recoveries, recoveries][: len(lower)])
        layers = LossLayers(amounts, lower, upper, present)
        return PoolSide(layers, weights, jnp.arange(len(lower)) == 0)

    def fractions(self, amounts: Float[Array, "side trade date"]) -> Expected:
        """From the payoffs of the `sides`, which are fractions of the pool."""
        attach, detach = self.attach, self.detach
        width = nan_unless((attach >= 0) & (attach < detach) & (detach <= 1), detach - attach)
        taken = jnp.stack([amounts[0], amounts.sum(0)]) / width[None, :, None]
        return of_outstanding(taken, self.seasoning(None)[0])

    def seasoning(self, recoveries: Array | None) -> tuple[Array, Array]:
        lower, upper = self.strikes()
        taken = 1 - (upper - lower) / (self.detach - self.attach)[None]
        taken = jnp.where((self.holdings.defaulted > 0) & (lower <= 0), taken, 0)
        return outstanding(taken.sum(0)), taken[0]

    def bare(self, lower: Array, upper: Array, dates: Dates) -> "TrancheLoss":
        """Other layers of the same pool, by side and layer, whose payoffs are left as amounts."""
        return _BareLayers(**vars(replace(self, attach=lower, detach=upper, dates=dates)))

    def first_equal(self, *keys: Array) -> Int[Array, " item"]:
        """For each item, the first whose keys are the same, and whose work it can share."""
        if not self.fixed_strikes:
            return jnp.arange(len(keys[0]))
        return jnp.stack([key[:, None] == key[None] for key in keys]).all(0).argmax(1)

    def amounts(self) -> Amounts:
        weights, sides = self.holdings.weights, 1 + self.amortises
        fixed, per_recovery = [weights, 0 * weights], [-weights, weights]
        return Amounts(jnp.stack(fixed[:sides]), jnp.stack(per_recovery[:sides]))

    def of_sums(self, recoveries: Array, sums: Array) -> Float[Array, "2 trade state"]:
        return self.fractions(jax.vmap(LossLayers.payoffs)(self.sides(recoveries).layers, sums))

    def pool_loss(self, recoveries: Array, sums: Array) -> Float[Array, " state"]:
        return self.realised[0] + sums[0]


class _BareLayers(TrancheLoss):
    def strikes(self) -> tuple[Array, Array]:
        return self.attach, self.detach

    def fractions(self, amounts: Array) -> Array:
        return amounts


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
