"""Trades, a market and a model, as the arrays that compiled code sees."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffcdo.engines.base import DeterministicEngine, Engine
from diffcdo.market.curves import Curves
from diffcdo.market.dates import Conventions
from diffcdo.market.holdings import Holdings
from diffcdo.market.schedule import Schedule
from diffcdo.models.base import FactorModel, Marginals, Recovery
from diffcdo.models.base_correlation import Surface
from diffcdo.models.mapping import Mapping
from diffcdo.numerics.arrays import promote, take
from diffcdo.structures import Basket, Nesting


class Plan(NamedTuple):
    """The dates and names of some trades, resolved against a market."""

    schedules: Schedule  # one for each distinct maturity
    times: Any  # [date]: the ends of all their periods
    slots: Any  # [maturity, period]: each period's end, as an index of `times`
    contracts: Any  # [trade]: each trade's maturity
    rows: Any  # [name]: the place in the market of each name of the pool that is alive
    picks: Any = None  # [trade]: for single-name CDS, each one's name, as an index of `rows`

    @property
    def horizons(self) -> Float[Array, " maturity"]:
        return self.schedules.ends[:, -1]

    @property
    def used(self) -> Bool[Array, "maturity date"]:
        return jax.nn.one_hot(self.slots, len(self.times), dtype=bool).any(1)


class Terms(NamedTuple):
    """A basket's strikes count defaults: they are n - 1 and n."""

    attach: Float[Array, "*trade"]
    detach: Float[Array, "*trade"]
    coupon: Float[Array, "*trade"]
    upfront: Float[Array, "*trade"]
    notional: Float[Array, "*trade"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """Everything that a price depends on, with no name or date left in it."""

    terms: Terms
    holdings: Holdings
    fixed_recovery: Float[Array, ""] | None
    plan: Plan
    curves: Curves
    model: FactorModel | Surface | Mapping | None  # None for swaps
    context: Any  # from `FactorModel.context`
    engine: Engine
    conventions: Conventions = dataclasses.field(metadata={"static": True})
    plain_strikes: bool = dataclasses.field(metadata={"static": True})  # not traced by the caller
    structure: Basket | Nesting | None = None
    # `plan.times`, for the simulation of a model that has its own sampler
    host_times: tuple[float, ...] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )

    solved: Array | None = None  # `Marginals.solved` at `plan.times`, if a book has shared it

    def replace(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, **changes)

    def flattened(self) -> "Problem":
        """With an axis of trades, even if there is only one, and at the precision in use."""
        return promote(self.replace(terms=Terms(*map(jnp.ravel, self.terms))))

    def select(self, tranche: Array) -> "Problem":
        """One of the tranches, still with its axis."""
        plan = self.plan._replace(contracts=self.plan.contracts[tranche][None])
        return self.replace(terms=take(self.terms, tranche[None]), plan=plan)

    @property
    def factor_model(self) -> FactorModel:
        assert isinstance(self.model, FactorModel)
        return self.model

    @property
    def known_times(self) -> np.ndarray | None:
        return None if self.host_times is None else np.array(self.host_times)

    @property
    def summing_engine(self) -> DeterministicEngine:
        assert isinstance(self.engine, DeterministicEngine)
        return self.engine

    @property
    def pool_curves(self) -> Curves:
        return self.curves.select(self.plan.rows)

    @property
    def paid_curves(self) -> Curves:
        """The pool's curves, with the recoveries that the contract pays."""
        curves, fixed = self.pool_curves, self.fixed_recovery
        if fixed is None:
            return curves
        return curves._replace(recoveries=jnp.full_like(curves.recoveries, fixed))

    def recovery_under(self, model: FactorModel | Surface) -> Recovery | None:
        return model.recovery if self.fixed_recovery is None else None

    def graded(self, marginals: Marginals, model: FactorModel | None = None) -> Marginals:
        """With the shares of any stochastic recovery, and any points that the engine chooses."""
        model = self.factor_model if model is None else model
        if isinstance(self.engine, DeterministicEngine):
            marginals = marginals._replace(draws=self.engine.draws(model), solved=self.solved)
        recovery = self.recovery_under(model)
        return marginals if recovery is None else recovery.graded(marginals)

    def marginals(self, times: Float[Array, " date"]) -> Marginals:
        curves = self.paid_curves
        return Marginals(
            times, curves.default_probabilities(times), self.plan.rows, curves, self.context
        )

    @property
    def used_dates(self) -> Bool[Array, " date"]:
        return self.plan.used[self.plan.contracts].any(0)

    @property
    def weights(self) -> Float[Array, " name"]:
        return self.holdings.weights

    @property
    def loss_amounts(self) -> Float[Array, " name"]:
        """The fraction of the pool that each name's default loses, at its mean recovery."""
        return self.weights * (1 - self.paid_curves.recoveries)

    @property
    def realised(self) -> Float[Array, " 2"]:
        """The fractions of the pool that past defaults have lost and recovered, by the contract."""
        held, fixed = self.holdings, self.fixed_recovery
        return (held if fixed is None else held._replace(recovered=fixed * held.defaulted)).realised
