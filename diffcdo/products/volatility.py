"""The model of an index option."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, Literal

import equinox as eqx
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, numbers
from diffcdo.choices import choice
from diffcdo.core.defaults import Outline
from diffcdo.models.base import Model, Scope, Unmodelled
from diffcdo.products.terms import RULES

Underlying = Literal["spread", "price"]


class Volatility(Model):
    """The lognormal volatility at which index options are priced.

    Args:
        value: a fraction a year: one for all the options, or one each.
        of: "spread" or "price", which must be what the options are struck on. By default it is
            taken to be so, as it is for a bare number.

    Examples:
        >>> option = dc.IndexOption(pool, "3M", "5Y", strike_spread=0.02, coupon=0.01)
        >>> print(dc.price(option, market, dc.Volatility(0.5, of="spread")).upfront.round(5))
        0.01226
    """

    value: Float[Array, "*trade"]
    of: Underlying | None = eqx.field(static=True)

    def __init__(self, value: Numbers, of: Underlying | None = None) -> None:
        self.value = numbers("volatility", value, *RULES["volatility"])
        self.of = None if of is None else choice("of", of, Underlying)

    def bind(self, scope: Scope) -> Unmodelled:
        return Unmodelled(None)

    def outline(self) -> Outline:
        raise InputError(
            "a Volatility prices index options alone: for how names default together, give a "
            "model like GaussianCopula(0.3)"
        )

    def fitting(self) -> Any:
        raise InputError("a Volatility is not fitted to tranches: use `implied_volatility`")


def is_volatility(given: Any) -> bool:
    """A `Volatility`, or what may stand for one: numbers, or for a book a dict of them by id."""
    kinds = Volatility | Real | list | tuple | Mapping
    return isinstance(given, kinds) or hasattr(given, "__array__")
