"""The payoff of nth-to-default baskets.

The probability that a basket is triggered needs only the count of defaults at each date. The loss
is that times a mean loss on default, plus an excess for the names that differ. In a short step,
name i triggers if it defaults while exactly n - 1 others have. Within a step, conditional default
probabilities are taken to move along a line, so names that default in one step do so in any order.
"""

from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import concrete
from diffcdo.core.paths import Amounts, SimulatedPaths, simulated_payoff, with_slopes
from diffcdo.core.payoff import KnownRecoveries, Payoff
from diffcdo.core.scenarios import Conditional, Outcomes
from diffcdo.numerics.arrays import einsum, replace, take

_STEPS = 4  # in a premium period, where names' losses differ
# The first period's. At a high correlation, the ratio of two default times is what stays the same.
_FIRST_STEPS = 1.4 ** np.arange(-15, 1)


class NthLoss(Payoff):
    """The holdings are 1 for each name, so that they count defaults."""

    past_recoveries: Float[Array, " trade"]  # of the past default that triggered each, if one has
    alike: bool = eqx.field(static=True, default=False)  # whether all names lose the same
    title: ClassVar[str] = "a basket"

    @property
    def needed(self) -> Float[Array, " trade"]:
        """The further defaults that trigger each basket."""
        return self.detach - self.holdings.defaulted

    @property
    def steps(self) -> Float[Array, " step"]:
        times = self.dates.times
        if self.alike:
            return times
        ends = np.r_[_FIRST_STEPS, 1 + np.arange(1, _STEPS * (len(times) - 1) + 1) / _STEPS]
        shares = np.clip(1 - np.abs(ends[:, None] - np.arange(1, len(times) + 1)), 0, 1)
        return (times[None] * shares).sum(1)

    @property
    def last_steps(self) -> np.ndarray:
        """The index of each premium period's last step."""
        periods = np.arange(len(self.dates.times))
        return periods if self.alike else len(_FIRST_STEPS) - 1 + _STEPS * periods

    def planned(self, pool: KnownRecoveries) -> Self:
        known = None if pool.stochastic or pool.varying == "recoveries" else concrete(pool.means)
        equal = known is not None and np.ptp(known) == 0
        return replace(self, alike=bool(equal or self.fixed_recovery is not None))

    def at_maturity(self) -> Self:
        return self

    def select(self, trades: Any) -> Self:
        return replace(super().select(trades), past_recoveries=take(self.past_recoveries, trades))

    def after_default(self, name: Array, recovery: Array) -> Self:
        past = jnp.where(self.needed == 1, recovery, self.past_recoveries)
        return replace(super().after_default(name, recovery), past_recoveries=past)

    def seasoning(self, recoveries: Array) -> tuple[Array, Array]:
        left, fixed = self.needed > 0, self.fixed_recovery
        return 1.0 * left, ~left * (1 - (self.past_recoveries if fixed is None else fixed))

    def losses(self, recoveries: Array, final: Float[Array, " name"]) -> "NameLosses":
        """The mean is weighted by the `final` default probabilities, to keep the excess small."""
        chances = jax.lax.stop_gradient(final + 1e-12) * self.holdings.present
        mean = einsum("n,n", chances / chances.sum(), 1 - recoveries)
        return NameLosses(self.holdings.notionals, recoveries, mean)

    def on_paths(
        self, recoveries: Array, probabilities: Array, paths: SimulatedPaths
    ) -> tuple[Array, Array]:
        """The control variate is the count of defaults less its mean."""
        needed, held, ends = self.needed[:, None], self.holdings.notionals, self.last_steps
        amounts = Amounts(held[None], 0 * held[None])
        losses = self.losses(recoveries, probabilities[-1])
        means = einsum("dn,n->d", probabilities[ends], held)

        def at_end(date: Array) -> Array:
            def payoff(counts: Float[Array, "1 state"]) -> Array:
                reached = jnp.heaviside(jax.lax.stop_gradient(counts) - needed + 0.5, 0.0)
                return jnp.append(reached * (needed > 0), counts - means[(date > ends).sum()], 0)

            return simulated_payoff(payoff, amounts, recoveries, *paths.at(date), paths.barriers)

        def pivotal(sums: Float[Array, "3 state"]) -> Array:
            count, alive, defaulted = sums[:, None]
            return (count == needed - 1) * alive + (count == needed) * defaulted

        def excess(date: Array) -> Array:
            (earlier, before), (later, now) = paths.at(jnp.maximum(date - 1, 0)), paths.at(date)
            step = WithinStep(earlier, later, date > 0, losses)
            start, end, gains = step(jnp.stack([before, now], axis=1))
            p = start + paths.spare[None] * (end - start)
            taken = jnp.heaviside(p - paths.barriers.uniforms, 0.0)
            adds = jnp.stack([jnp.broadcast_to(held[:, None], p.shape), -gains, gains])
            sums = (adds * taken[None]).sum(1).at[1].add(gains.sum(0))
            return with_slopes(pivotal, sums, p[None], taken[None], adds[None])

        results, excesses = paths.by_date(at_end, ends), 0.0
        if not self.alike:
            excesses = paths.by_date(excess, np.arange(ends[-1] + 1)).cumsum(0)[ends]
        triggered = results[:, :-1]
        return jnp.stack([losses.mean * triggered + excesses, triggered], 1), results[:, -1]


class NameLosses(NamedTuple):
    held: Float[Array, " name"]
    recoveries: Float[Array, " name"]
    mean: Float[Array, ""]  # the loss given default that excesses are measured from

    def split(self, p: Array | Outcomes) -> Float[Array, "2 name scenario"]:
        """Each name's default probability, and its expected loss beyond the mean times that."""
        p = Outcomes.of(p, self.recoveries)
        excess = p.probabilities * (1 - p.fractions - self.mean)
        return self.held[None, :, None] * jnp.stack([p.probabilities.sum(0), excess.sum(0)])


class WithinStep(Conditional):
    """Default probabilities at a step's start and end, and each name's excess loss within it."""

    earlier: Conditional
    later: Conditional
    begun: Array  # false for the first step, at whose start nobody is in default
    losses: NameLosses

    def __call__(self, factors: Float[Array, "scenario 2 ..."]) -> Float[Array, "3 name scenario"]:
        start = self.begun * self.losses.split(self.earlier(factors[:, 0]))
        end = self.losses.split(self.later(factors[:, 1]))
        return jnp.stack([start[0], end[0], end[1] - start[1]])
