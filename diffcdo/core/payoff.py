"""What defaults take from trades: all that a model or an engine sees of a product."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffcdo.core.paths import Amounts, SimulatedPaths, simulated_payoff
from diffcdo.market.curves import Curves
from diffcdo.market.pool import Holdings
from diffcdo.numerics.arrays import einsum, epsilon, replace, take

Expected = Float[Array, "2 trade date"]  # the fractions lost, and no longer paying premium
Varying = Literal["recoveries", "notionals"] | None


class KnownRecoveries(NamedTuple):
    """What the host knows of a pool's recoveries."""

    names: Sequence[str]  # of those alive
    means: Any  # [name]: the market's, which may be traced
    stochastic: bool
    varying: Varying  # what a Greek will go on to move, though it is not traced now


class Dates(NamedTuple):
    times: Any  # [date]: the ends of all the premium periods, and then repeats of the last
    slots: Any  # [maturity, period]: each period's end, as an index of `times`
    maturities: Any  # [trade]: each trade's, as an index of `slots`

    @classmethod
    def single(cls, time: Array) -> "Dates":
        return cls(time[None], np.zeros((1, 1), int), np.zeros(1, int))

    @property
    def horizons(self) -> Float[Array, " maturity"]:
        return take(self.times, self.slots[:, -1])

    @property
    def used(self) -> Bool[Array, " date"]:
        by_maturity = (self.slots[..., None] == np.arange(len(self.times))[None, None]).any(1)
        return take(by_maturity, self.maturities).any(0)

    def thinned(self, step: int) -> "Dates":
        """With only every so many periods in use, counted back from each maturity, on the host. The
        shapes stay the same, so the same program does less work."""
        last = (self.slots < self.slots[:, -1:]).sum(1, keepdims=True)
        periods = np.minimum(np.arange(self.slots.shape[1])[None], last)
        kept = last - (last - periods) // step * step
        slots = np.take_along_axis(self.slots, kept, 1)
        used = np.unique(slots)
        following = np.searchsorted(used[:-1], np.arange(len(self.times)))
        return self._replace(times=self.times[used[following]], slots=slots)

    def at_maturity(self, by_date: Float[Array, "trade date"]) -> Float[Array, " trade"]:
        last = take(self.slots, self.maturities)[:, -1:]
        return (by_date * (last == np.arange(len(self.times))[None])).sum(1)


class Payoff(eqx.Module):
    """The fraction of each trade that is lost by each date, and the fraction that is retired.

    Both are of what past defaults have left. The strikes of a basket count defaults: n - 1 and n.
    The base class is the payoff of an index, which is linear in the names and needs no model.
    """

    holdings: Holdings
    dates: Dates
    attach: Float[Array, " trade"]
    detach: Float[Array, " trade"]
    fixed_recovery: Float[Array, ""] | None
    title: ClassVar[str | None] = None  # for messages, if it needs a model
    of_one_loss: ClassVar[bool] = False  # whether its trades are layers of a single pool's loss
    memoryless: ClassVar[bool] = False  # whether each date depends only on who has defaulted by it
    of_two_dates: ClassVar[bool] = False  # whether it needs the joint law of the losses at two
    of_states: ClassVar[bool] = False  # whether it depends on prices at a later date

    def counted(self, defaults: Any) -> Any:
        """The `JointDefaults` of those defaults that it counts."""
        return defaults

    def paid(self, curves: Curves) -> Curves:
        """The pool's curves, with the recoveries that the contract pays."""
        if self.fixed_recovery is None:
            return curves
        return curves._replace(recoveries=jnp.full_like(curves.recoveries, self.fixed_recovery))

    @property
    def realised(self) -> Float[Array, " 2"]:
        """The fractions of the pool that past defaults have lost and recovered, by the contract."""
        held, fixed = self.holdings, self.fixed_recovery
        return (held if fixed is None else held._replace(recovered=fixed * held.defaulted)).realised

    def seasoning(self, recoveries: Array) -> tuple[Float[Array, " trade"], Float[Array, " trade"]]:
        """The fraction of each trade that past defaults have left, and the fraction they lost."""
        lost, recovered = (jnp.full_like(self.attach, x) for x in self.realised)
        return outstanding(lost + recovered), lost

    def after_default(self, name: Array, recovery: Array) -> Self:
        return replace(self, holdings=self.holdings.after_default(name, recovery))

    def select(self, trades: Any) -> Self:
        attach, detach, maturities = take((self.attach, self.detach, self.dates.maturities), trades)
        dates = self.dates._replace(maturities=maturities)
        return replace(self, attach=attach, detach=detach, dates=dates)

    def resized(self, names: int) -> Self:
        return replace(self, holdings=self.holdings.resized(names))

    def planned(self, pool: KnownRecoveries) -> Self:
        """Checked on the host against the names' recoveries, and rid of work that they rule out."""
        return self

    def at_maturity(self) -> Self:
        """With no date but the maturities, unless the loss by then depends on earlier ones."""
        horizons = self.dates.horizons
        slots = np.arange(len(horizons))[:, None]
        return replace(self, dates=self.dates._replace(times=horizons, slots=slots))

    @property
    def steps(self) -> Float[Array, " step"]:
        """The times at which it must know the names' defaults."""
        return self.dates.times

    def on_paths(
        self, recoveries: Array, probabilities: Float[Array, "step name"], paths: SimulatedPaths
    ) -> tuple[Float[Array, "date 2 trade path"], Float[Array, "date path"]]:
        """Its value on each simulated path, and a control variate whose mean is 0."""
        raise NotImplementedError


class OfSums(Payoff):
    """A payoff that is a function of a few sums of the names' losses and recoveries."""

    memoryless: ClassVar[bool] = True

    @abc.abstractmethod
    def amounts(self) -> Amounts:
        """What each name's default adds to each sum. The first sum is the loss of all the names."""

    @abc.abstractmethod
    def of_sums(self, recoveries: Array, sums: Array) -> Float[Array, "2 trade state"]: ...

    @abc.abstractmethod
    def pool_loss(self, recoveries: Array, sums: Array) -> Float[Array, " state"]:
        """The loss that the strikes refer to, with that of past defaults."""

    def on_paths(
        self, recoveries: Array, probabilities: Array, paths: SimulatedPaths
    ) -> tuple[Array, Array]:
        """The control variate is the names' loss less its mean."""
        means = einsum("dn,n->d", probabilities, self.holdings.weights * (1 - recoveries))
        amounts = self.amounts()

        def one_date(date: Array) -> tuple[Array, Array]:
            def payoff(sums: Float[Array, "sum state"]) -> Float[Array, "payoff state"]:
                return jnp.concatenate([*self.of_sums(recoveries, sums), sums[:1] - means[date]])

            results = simulated_payoff(payoff, amounts, recoveries, *paths.at(date), paths.barriers)
            return results[:-1].reshape(2, -1, results.shape[1]), results[-1]

        return paths.by_date(one_date, np.arange(len(means)))


def outstanding(retired: Float[Array, " trade"]) -> Float[Array, " trade"]:
    """What is left of each trade, where mere rounding error counts as nothing."""
    return jnp.where(1 - retired > epsilon() ** 0.75, 1 - retired, 0)


def of_outstanding(taken: Float[Array, "2 trade state"], left: Float[Array, " trade"]) -> Array:
    """Fractions of each trade's original notional, as fractions of what is left of it."""
    return taken * ((left > 0) / jnp.where(left > 0, left, 1))[None, :, None]
