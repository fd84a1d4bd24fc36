"""The one-factor default indicator copula of Li (2010)."""

import abc
import functools
from collections.abc import Iterable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, concrete, listing, numbers
from diffcdo.market.curves import Curves
from diffcdo.market.dates import DAYS_A_YEAR, DateLike, Maturity, knot_times, to_maturities
from diffcdo.market.market import Layout, Market, curves_of, layout_of
from diffcdo.models import dic_scenarios
from diffcdo.models.base import (
    Driver,
    FactorModel,
    Marginals,
    Recovery,
    Scenarios,
    checked_recovery,
)
from diffcdo.models.dic_factors import Factors, node_weights
from diffcdo.numerics.arrays import nan_unless, promote


class IndicatorModel(FactorModel):
    """What default indicator copulas share, however many factors they have."""

    solves_names: ClassVar[bool] = True

    @abc.abstractmethod
    def applied(self, marginals: Marginals) -> Factors:
        """For these names and dates."""

    def scenarios(self, marginals: Marginals, granularity: int) -> Scenarios:
        return dic_scenarios.scenarios(self.applied(marginals), marginals)

    def solve_names(self, marginals: Marginals) -> Float[Array, "name date grade term"]:
        terms = self.scenarios(marginals, 1).conditional.coefficients  # type: ignore[attr-defined]
        return jnp.moveaxis(
            terms.reshape(len(terms), -1, len(marginals.rows), terms.shape[2]), 2, 0
        )

    def driver(self, marginals: Marginals) -> Driver:
        factors = self.applied(marginals)
        draw = functools.partial(dic_scenarios.paths, factors, marginals.times)
        dimension = 2 * len(factors.correlation) + 1
        return Driver(dic_scenarios.conditional(factors, marginals), dimension, draw)


class DefaultIndicatorCopula(IndicatorModel):
    """Given a factor X, name j has survived to t with probability c_j(t) exp(-b_j(t) X_t).

    X has any distribution at each of some maturities, and b_j and c_j follow from the name's own
    curve. Give no maturities or values for a model that is to be calibrated.

    Attributes:
        maturities: rising tenors or dates. Before the first and after the last, X keeps its shape.
            Between two, each name's b X moves along the line from one's to the other's.
        values: those of X, by maturity and node. They rise along the nodes, which have the fixed
            `probabilities`. Their scale matters only to names that have several factors.
        alpha: how fast the factor's share of a name's hazard falls as that hazard grows. It is one
            number, or one for each name of the market, in the market's order.
        armageddon: the yearly rate of an event in which every name defaults, if there is one.
        recovery: a stochastic recovery. By default, each name's is fixed at the market's.
    """

    values: Float[Array, "maturity node"] | None
    alpha: Float[Array, "*name"]
    armageddon: Float[Array, ""] | None
    recovery: Recovery | None
    maturities: tuple[Maturity, ...] = eqx.field(static=True)

    def __init__(
        self,
        maturities: DateLike | Iterable[DateLike] | None = None,
        values: Numbers | None = None,
        *,
        alpha: Numbers = 0.2,
        armageddon: Numbers | None = None,
        recovery: Recovery | None = None,
    ) -> None:
        self.alpha = numbers("alpha", alpha, lambda a: (a >= 0) & (a <= 100), "from 0 to 100")
        self.recovery, self.armageddon = checked_recovery(recovery), None
        if armageddon is not None:
            rule = "a rate a year, from 0 to below 1 (10 bp is 0.001)"
            self.armageddon = numbers(
                "armageddon", armageddon, lambda a: (a >= 0) & (a < 1), rule, shape=()
            )
        if (maturities is None) != (values is None):
            raise InputError("give a DefaultIndicatorCopula maturities and values, or neither")
        self.maturities = () if maturities is None else to_maturities(maturities, "maturities")
        self.values = None if values is None else _checked_values(values, self.maturities)

    @property
    def probabilities(self) -> Float[Array, " node"]:
        """That of each node. The nodes are at even normal scores, from -3 to 4."""
        return node_weights(self._values().shape[-1])

    def conditional_default_probabilities(
        self, market: Market, years: Numbers
    ) -> Float[Array, "name *time node"]:
        """Each name's, by so many ACT/365F years, given each node and no armageddon.

        There is no arbitrage in time among names for which none of these falls. Calibration sees to
        that for the index's own names.
        """
        times, layout = numbers("years", years, lambda t: t >= 0, "at least 0"), layout_of(market)
        pillars = self.resolve(layout).pillars(layout, 0.0)
        p = at_nodes(
            self, curves_of(market, layout), np.arange(len(market.names)), pillars, times.ravel()
        )
        return jnp.swapaxes(p, 0, 1).reshape(len(market.names), *times.shape, -1)

    def scenario_count(self) -> float:
        return 64 if self.values is None else self.values.shape[-1]

    def resolve(self, layout: Layout) -> "DefaultIndicatorCopula":
        self._values()
        if self.alpha.shape not in ((), (len(layout.names),)):
            raise InputError(
                f"alpha has shape {self.alpha.shape}, but must be one number, or one for each of "
                f"the market's {len(layout.names)} names"
            )
        return self

    def context(
        self, layout: Layout, curves: Curves, rows: np.ndarray, longest: Maturity, elapsed: float
    ) -> np.ndarray:
        if self.armageddon is not None:
            _check_armageddon(self.armageddon, layout, curves, rows, longest)
        return self.pillars(layout, elapsed)

    def pillars(self, layout: Layout, elapsed: float) -> Float[np.ndarray, " maturity"]:
        times = np.array(knot_times(self.maturities, layout.date, layout.conventions))
        return np.maximum(times - elapsed, 1 / DAYS_A_YEAR)

    def applied(self, marginals: Marginals) -> Factors:
        values, rows = self._values(), marginals.rows
        alpha = self.alpha[rows] if self.alpha.ndim else jnp.full(len(rows), self.alpha)
        return Factors(
            pillars=marginals.context[:, None],
            values=nan_unless(values > 0, values)[:, None],
            correlation=jnp.ones((1, 1)),
            exposures=jnp.ones((len(rows), 1)),
            alpha=nan_unless(alpha >= 0, alpha),
            armageddon=self.armageddon,
            mixed=False,
        )

    def _values(self) -> Array:
        if self.values is None:
            raise InputError(
                "this DefaultIndicatorCopula has no values: give some, or calibrate it"
            )
        return self.values


@jax.jit
def at_nodes(
    model: DefaultIndicatorCopula, curves: Curves, rows: Array, pillars: Array, times: Array
) -> Float[Array, "date name node"]:
    model, curves, pillars, times = promote((model, curves.select(rows), pillars, times))
    marginals = Marginals(times, curves.default_probabilities(times), rows, curves, pillars)
    scenarios = model.scenarios(marginals, len(rows))
    p = jax.vmap(lambda given, x: given(x))(scenarios.conditional, scenarios.factors)
    return p if model.armageddon is None else p[..., :-1]


def _checked_values(values: Numbers, maturities: tuple[Maturity, ...]) -> Array:
    grid = numbers("values", values, lambda x: (x > 0) & np.isfinite(x), "finite and above 0")
    rows = jnp.atleast_2d(grid)
    if rows.ndim > 2 or len(rows) != len(maturities) or rows.shape[1] < 8:
        raise InputError(
            f"values has shape {grid.shape}, but must have a row for each of the {len(maturities)} "
            "maturities, with at least 8 nodes"
        )
    known = concrete(rows)
    for row, node in () if known is None else np.argwhere(np.diff(known) < 0)[:1]:
        raise InputError(f"values must rise along each row, but fall at [{row}, {node + 1}]")
    return rows


def _check_armageddon(
    rate: Array, layout: Layout, curves: Curves, rows: np.ndarray, longest: Maturity
) -> None:
    end = knot_times((longest,), layout.date, layout.conventions)[0]
    times = np.unique(np.clip([0, *layout.knots, *layout.basis_knots, end], 0, end))
    room = concrete(
        jnp.diff(curves.cumulative_hazard(jnp.asarray(times))) / np.diff(times)[None] - rate
    )
    if room is not None and (short := rows[room[rows].min(1) < -1e-7]).size:
        raise InputError(
            f"armageddon is {rate:g}, which is more than the whole hazard of "
            f"{listing([layout.names[row] for row in short])}: it can be at most "
            f"{rate + room[rows].min():.3g}"
        )
