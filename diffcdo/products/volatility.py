"""The model of an index option: one volatility, or a table by expiry and strike."""

import datetime as dt
import warnings
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, concrete, numbers, primal
from diffcdo.choices import Underlying, choice
from diffcdo.core.defaults import Outline
from diffcdo.market import dates
from diffcdo.market.dates import DateLike, Maturity
from diffcdo.market.labels import aligned
from diffcdo.models.base import Model, Scope, Unmodelled
from diffcdo.numerics.arrays import library_for, on_host
from diffcdo.products.terms import RULES
from diffcdo.wording import worded


class Volatility(Model):
    """The lognormal volatility at which index options are priced: a number, or a table.

    A table is linear in strike, and in total variance between expiries. Beyond its edges the
    volatility is flat, with a warning.

    Args:
        value: a fraction a year: one for all the options, or one each. For a table it is
            [expiry, strike], with NaN where there is no quote.
        of: "spread", for Pedersen's model, or "price", for Black's. Either goes with either kind of
            strike. By default it is the option's own `volatility_of`, or else what it is struck on.
        expiry: a table's rows: dates, or tenors like "3M".
        strike_spread: a table's columns, as fractions in rising order.
        strike_price: its columns as clean prices instead, with 1 for par.

    Examples:
        >>> option = dc.IndexOption(pool, "3M", "5Y", strike_spread=0.02, coupon=0.01)
        >>> print(dc.price(option, market, dc.Volatility(0.5, of="spread")).upfront.round(5))
        0.01226
        >>> smile = dc.Volatility([[0.4, 0.6]], expiry=["3M"], strike_spread=[0.01, 0.03])
        >>> print(dc.price(option, market, smile).upfront.round(5))
        0.01226
    """

    value: Float[Array, "..."]
    of: Underlying | None = eqx.field(static=True)
    expiry: tuple[Maturity, ...] = eqx.field(static=True)
    strike_spread: tuple[float, ...] = eqx.field(static=True)
    strike_price: tuple[float, ...] = eqx.field(static=True)

    def __init__(
        self,
        value: Numbers,
        of: Underlying | None = None,
        *,
        expiry: DateLike | Iterable[DateLike] | None = None,
        strike_spread: Numbers | None = None,
        strike_price: Numbers | None = None,
    ) -> None:
        self.of = None if of is None else choice("of", of, Underlying)
        self.expiry = () if expiry is None else dates.to_maturities(expiry, "expiry")
        self.strike_spread = _strikes("strike_spread", strike_spread)
        self.strike_price = _strikes("strike_price", strike_price)
        if bool(self.strike_spread) + bool(self.strike_price) != bool(self.expiry):
            raise InputError(
                "a table of volatilities needs expiry, and one of strike_spread and strike_price"
            )
        if self.expiry:
            self.value = _table(value, self.expiry, self.strike_spread or self.strike_price)
        else:
            self.value = numbers("volatility", value, *RULES["volatility"])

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


def expiry_date(expiry: Maturity, today: dt.date) -> dt.date:
    """A tenor means the third Wednesday of the month that it comes to."""
    if isinstance(expiry, dt.date):
        return expiry
    fifteenth = dates.twentieth(today, dates.tenor_months(expiry) or 0).replace(day=15)
    return fifteenth + dt.timedelta((2 - fifteenth.weekday()) % 7)


def looked_up(
    table: Volatility,
    today: dt.date,
    expiries: Sequence[dt.date],
    strikes: Float[Array, " trade"],
    struck_on: Underlying,
) -> Float[Array, " trade"]:
    """Each option's volatility. Each smile s_i is linear in the strike K. Between two expiries,

    s(K, T)^2 T = (1 - w) s_1(K)^2 T_1 + w s_2(K)^2 T_2,  where w = (T - T_1) / (T_2 - T_1).
    """
    columns = np.array(table.strike_price if struck_on == "price" else table.strike_spread)
    if not columns.size:
        other = "spread" if struck_on == "price" else "price"
        raise InputError(
            f"the option's strike is a {struck_on}, but those of the table of volatilities are "
            f"{other}s"
        )
    ends = [expiry_date(each, today) for each in table.expiry]
    if len(set(ends)) < len(ends):
        raise InputError(f"on {today}, two expiries of the table of volatilities are the same day")
    if not (live := sorted((end, row) for row, end in enumerate(ends) if end >= today)):
        raise InputError(f"every expiry of the table of volatilities is before {today}")
    _warn_beyond_edges([end for end, _ in live], expiries, columns, primal(strikes), struck_on)

    xp, (values, strikes) = library_for((table.value, strikes)), on_host((table.value, strikes))
    smiles = xp.stack([xp.interp(strikes, columns, values[row]) for _, row in live])
    # An expiry that is today counts as a day away, so that its smile has some weight.
    pillars = np.array([(end - today).days for end, _ in live]).clip(1 - 1e-9)
    days = np.clip([(end - today).days for end in expiries], pillars[0], pillars[-1])
    hats = np.array([np.interp(days, pillars, row) for row in np.eye(len(pillars))])
    return xp.sqrt((hats * pillars[:, None] / days[None] * smiles**2).sum(0))


def warn_if_unlike_a_price_s(volatility: Array, strike_price: Array) -> None:
    """For a volatility that is taken to be the price's only because the strike is a price.

    Markit's for CDX HY36 are 4% at a strike of 110, and 27% at 80. The spread's are 30% or more.
    """
    given, strikes = primal(volatility), primal(strike_price)
    if given is None or strikes is None:
        return
    if (high := given > 0.2 + np.maximum(1 - strikes, 0) / 2).any():
        how = worded(
            'Volatility(..., of="spread"), or volatility_of in a trade file',
            "--volatility-of spread",
        )
        warnings.warn(
            f"a volatility of {100 * given[high].max():.4g}% is taken to be the price's, since the "
            f"strike is a price, but is very high for one. If it is the spread's, give {how}; and "
            "if not, say that it is of the price",
            stacklevel=1,
        )


def _warn_beyond_edges(
    rows: list[dt.date],
    expiries: Sequence[dt.date],
    columns: np.ndarray,
    strikes: np.ndarray | None,
    struck_on: Underlying,
) -> None:
    beyond = []
    if min(expiries) < rows[0] or max(expiries) > rows[-1]:
        beyond.append(f"expiries, {rows[0]} to {rows[-1]}")
    if strikes is not None and not np.allclose(strikes.clip(columns[0], columns[-1]), strikes):
        scale, unit = (100, "") if struck_on == "price" else (1e4, " bp")
        beyond.append(f"strikes, {scale * columns[0]:g} to {scale * columns[-1]:g}{unit}")
    for edges in beyond:
        message = f"an option lies beyond the table's {edges}, so has the volatility at that edge"
        warnings.warn(message, stacklevel=1)


def _strikes(argument: str, given: Numbers | None) -> tuple[float, ...]:
    if given is None:
        return ()
    numbers(argument, given, *RULES[argument])
    strikes = concrete(given)
    if strikes is None or strikes.ndim > 1 or (np.diff(strikes.ravel()) <= 0).any():
        raise InputError(f"a table's {argument} must be a list of plain numbers in rising order")
    return tuple(strikes.ravel().tolist())


def _table(value: Numbers, expiries: tuple[Maturity, ...], strikes: tuple[float, ...]) -> Array:
    """Checked, and with each gap filled as the smile of its own expiry would fill it."""
    valid, rule = RULES["volatility"]
    labels, shape = [list(map(str, x)) for x in (expiries, strikes)], (len(expiries), len(strikes))
    value = aligned("volatility", value, labels[:1])
    table = numbers(
        "volatility", value, lambda v: valid(v) | np.isnan(v), rule, shape=shape, labels=labels
    )
    if (known := concrete(value)) is None or not np.isnan(known).any():
        return table
    smiles = []
    for expiry, smile in zip(expiries, np.broadcast_to(known, shape), strict=True):
        if not (quoted := ~np.isnan(smile)).any():
            raise InputError(f"the table has no volatility for the expiry {expiry}")
        smiles.append(np.interp(strikes, np.array(strikes)[quoted], smile[quoted]))
    return jax.device_put(np.array(smiles, table.dtype))
