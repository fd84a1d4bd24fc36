"""A contract, a market, a model and an engine, as the arrays that compiled code sees."""

import dataclasses
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from diffcdo.core.estimate import Estimate
from diffcdo.core.payoff import Expected, Payoff
from diffcdo.market.curves import Curves
from diffcdo.models.copulas.gaussian import one_correlation
from diffcdo.models.recovery import Recovery
from diffcdo.numerics.modules import replace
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
        return self.bound.expect(self.payoff, self.curves, self.engine)

    def value(self, expected: Estimate | None = None) -> Valuation:
        """With an axis of trades, and with standard errors if the engine samples."""

        def valued(mean: Expected) -> Valuation:
            values = self.contract.value(mean, self.curves)
            return dataclasses.replace(values, engine=self.engine.label)

        expected = self.expect() if expected is None else expected
        errors = expected.standard_error(valued)
        return dataclasses.replace(valued(expected.mean), standard_error=errors)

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

    def select(self, trade: Any) -> "Problem":
        """One of the trades, still with its axis."""
        return replace(self, contract=self.contract.select(trade[None]))
