"""A contract, a market, a model and an engine, as the arrays that compiled code sees."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import is_traced
from diffcdo.core.estimate import Estimate
from diffcdo.core.payoff import Expected, Payoff
from diffcdo.market.curves import Curves
from diffcdo.models.copulas.gaussian import one_correlation
from diffcdo.models.recovery import Recovery
from diffcdo.numerics.arrays import library_for, on_host, replace
from diffcdo.products.contract import Contract
from diffcdo.products.valuation import Valuation


class Problem(eqx.Module):
    contract: Contract
    curves: Curves  # of the contract's names
    bound: Any  # a `BoundModel`
    engine: Any  # an `Engine`, as planned

    @property
    def payoff(self) -> Any:
        return self.contract.payoff

    def expect(self) -> Estimate:
        return self.bound.expect(self.contract.modelled, self.curves, self.engine)

    def value(self, expected: Estimate | None = None) -> Valuation:
        """With an axis of trades, and with standard errors if the engine samples."""
        return self.labelled(valuation(self.contract, expected or self.expect(), self.curves))

    def labelled(self, values: Valuation) -> Valuation:
        """With the engine's name, which is left out of the legs' program so that all share it."""
        label, errors = self.engine.label, values.standard_error
        return replace(
            values, engine=label, standard_error=errors and replace(errors, engine=label)
        )

    def final_losses(self) -> Float[Array, " trade"]:
        """`Valuation.expected_loss`, with no work on earlier dates unless it depends on them."""
        final = self.with_payoff(self.payoff.at_maturity())
        return final.contract.final_losses(final.expect().mean, self.curves)

    def with_payoff(self, payoff: Payoff) -> "Problem":
        return replace(self, contract=replace(self.contract, payoff=payoff))

    def with_model(self, model: Any) -> "Problem":
        """With other values of the same model's parameters."""
        return replace(self, bound=self.bound.with_model(model))

    def with_correlation(self, correlation: Array, recovery: Recovery | None = None) -> "Problem":
        """Under the one-factor Gaussian copula instead."""
        return replace(self, bound=one_correlation(correlation, recovery, len(self.contract.rows)))

    def select(self, trades: Any) -> "Problem":
        """Some of the trades, by an array of their places."""
        if not is_traced(trades) and np.array_equal(trades, range(len(self.contract.coupon))):
            return self
        return replace(self, contract=self.contract.select(trades))


def valuation(contract: Contract, expected: Estimate, curves: Curves) -> Valuation:
    def valued(mean: Expected) -> Valuation:
        return contract.value(mean, curves)

    return replace(valued(expected.mean), standard_error=expected.standard_error(valued))


def of_trades(expected: Expected, trades: Any, count: int) -> Expected:
    """The part for some of so many trades, each of which may have several layers."""
    by_layer = on_host(expected).reshape(2, -1, count, expected.shape[2])
    chosen = library_for((expected, trades)).take(by_layer, trades, axis=2)
    return chosen.reshape(2, -1, expected.shape[2])
