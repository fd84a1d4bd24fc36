"""A contract's expected cash flows."""

from typing import NamedTuple

from jaxtyping import Array, Float


class Flow(NamedTuple):
    """Expected payments of one kind to the protection buyer, for an outstanding notional of 1.

    Times are in years from the valuation date.
    """

    start: Float[Array, "trade period"]
    end: Float[Array, "trade period"]
    paid: Float[Array, "trade period"]  # NaN for a payment that is made on default
    amount: Float[Array, "trade period"]
    value: Float[Array, "trade period"]  # the amount, discounted to settlement


Flows = dict[str, Flow]  # by kind
