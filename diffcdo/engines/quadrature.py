"""Engines that sum over a model's own weighted scenarios."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffcdo.core.defaults import JointDefaults, Outline
from diffcdo.core.estimate import Estimate
from diffcdo.core.layers import LossLayers, PoolSide
from diffcdo.core.payoff import Expected
from diffcdo.core.scenarios import Scenarios
from diffcdo.engines.base import Engine, Refusal
from diffcdo.errors import InputError
from diffcdo.numerics.arrays import einsum, take
from diffcdo.numerics.loops import map_where

PoolMean = Callable[[PoolSide], Float[Array, " date"]]


class ScenarioEngine(Engine):
    """Takes a payoff's expectation in each of the model's scenarios, and sums over them.

    Attributes:
        granularity: the size of pool whose loss, given the factors, is as certain as this engine
            takes it to be. It sets how close the scenarios lie. By default it is the pool's own.
    """

    granularity: ClassVar[int | None] = None

    def admit(self, model: Outline) -> None:
        if math.isfinite(model.scenarios):
            return
        name = type(self).__name__
        if model.tabulated:
            raise Refusal(
                f"{name} cannot sum over these {model.tabulated} factors: leave out the engine, "
                "or use SemiAnalytic(key) or MonteCarlo(key)"
            )
        raise too_many_factors(name, model, "leave out the engine, use MonteCarlo(key), or ")

    def scenarios(self, defaults: JointDefaults, times: Array) -> Scenarios:
        return defaults.scenarios(times, self.granularity, self.draws)

    def expect(self, payoff: Any, defaults: JointDefaults) -> Estimate:
        times = payoff.dates.times
        scenarios = self.scenarios(defaults, times).at_dates(payoff.dates.used)

        def mean(side: PoolSide) -> Array:
            return einsum("dn,n->d", defaults.probabilities(times), side.layers.amounts)

        return Estimate.exact(self.summed(payoff, defaults.curves.recoveries, scenarios, mean))

    @abc.abstractmethod
    def summed(
        self, payoff: Any, recoveries: Array, scenarios: Scenarios, mean: PoolMean
    ) -> Expected:
        """The payoff's sum over these scenarios, given that of the whole pool's loss."""


class QuadratureEngine(ScenarioEngine):
    """Subclass this with a `label` and an `expected_payoffs` method. The engine then gives prices
    and Greeks of tranches, under base correlation and any model whose factors can be summed over.

    Examples:
        >>> class MeanLoss(dc.QuadratureEngine):
        ...     label = "mean-loss"
        ...     def expected_payoffs(self, scenarios, layers):
        ...         return scenarios.total(lambda p, w: layers.payoffs(layers.moments(p)[0]) @ w)
        >>> value = dc.price(tranches, market, model, engine=MeanLoss())
        >>> print(value.par_spread.round(4))
        [0.3348 0.0907]
    """

    @abc.abstractmethod
    def expected_payoffs(
        self, scenarios: Scenarios, layers: LossLayers
    ) -> Float[Array, "date layer"]:
        """E[min(L, upper) - min(L, lower)] for each layer, usually by way of `scenarios.total`."""

    def summed(
        self, payoff: Any, recoveries: Array, scenarios: Scenarios, mean: PoolMean
    ) -> Expected:
        """A layer with no strike inside the range of losses takes all of the loss or none, whatever
        the model. That holds of most tranches' recoveries, which then cost nothing."""
        sides = payoff.sides(recoveries)
        means = jax.vmap(mean)(sides)
        whole, linear = jax.vmap(lambda side: _linear(side.under(scenarios)[1]))(sides)

        def one_side(item: tuple[PoolSide, Array]) -> Float[Array, "layer date"]:
            given, layers = item[0].under(scenarios)
            if not self.costs_by_strike(given):
                return self.expected_payoffs(given, layers).T
            # Each layer is E[(L - lower)+] - E[(L - upper)+], and each strike is summed once.
            strikes = jnp.append(layers.lower, layers.upper)
            firsts, beyond = payoff.first_equal(strikes), jnp.full_like(strikes, 2)
            distinct = jnp.where(firsts == jnp.arange(len(strikes)), strikes, beyond)
            excess = self.excess(given, layers._replace(lower=distinct, upper=beyond), item[1])
            lower, upper = jnp.split(excess[firsts], 2)
            return lower - upper

        amounts = map_where(~linear.all(1), one_side, (sides, means))
        all_or_none = whole[..., None] * means[:, None]
        return payoff.fractions(jnp.where(linear[..., None], all_or_none, amounts))

    def costs_by_strike(self, scenarios: Scenarios) -> bool:
        """Whether each strike is a sum of its own, so that equal strikes are worth sharing."""
        return scenarios.costs_by_strike

    def excess(
        self, scenarios: Scenarios, layers: LossLayers, mean: Array
    ) -> Float[Array, "layer date"]:
        """E[(L - lower)+], for layers that reach above all losses, given the true E[L]."""
        whole, linear = _linear(layers)
        summed = self.expected_payoffs(scenarios, layers).T
        return jnp.where(linear[:, None], whole[:, None] * mean[None], summed)

    def distribution(self, payoff: Any, defaults: JointDefaults) -> tuple[Array, Array]:
        side = take(payoff.sides(defaults.curves.recoveries), 0)
        scenarios, layers = side.under(self.scenarios(defaults, payoff.dates.times))
        losses, probabilities = self.loss_distribution(scenarios, layers.amounts)
        return payoff.realised[0] + losses, probabilities

    def loss_distribution(self, scenarios: Scenarios, amounts: Array) -> tuple[Array, Array]:
        """Future losses, in any order, and their probabilities, for scenarios of a single date."""
        raise InputError(f"{type(self).__name__} gives no distribution of the loss")


def _linear(layers: LossLayers) -> tuple[Bool[Array, " layer"], Bool[Array, " layer"]]:
    """The layers that take every loss; and those, together with the ones that take none."""
    whole = (layers.lower <= 0) & layers.above_all_losses(layers.upper) & (layers.upper > 0)
    return whole, whole | (layers.upper <= 0) | layers.above_all_losses(layers.lower)


def too_many_factors(user: str, model: Outline, otherwise: str) -> Refusal:
    return Refusal(
        f"{user} cannot sum over so many factors as this {model.name} has: {otherwise}"
        "keep at most three factors or components, or two for a t copula"
    )
