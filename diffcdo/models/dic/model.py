"""The one-factor default indicator copula of Li (2010)."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, concrete, listing, numbers
from diffcdo.core.defaults import Outline
from diffcdo.market.curves import Curves
from diffcdo.market.dates import DAYS_A_YEAR, DateLike, Maturity, knot_times, to_maturities
from diffcdo.market.labels import in_order_of, split_labels
from diffcdo.market.layout import Layout
from diffcdo.market.market import Market, curves_of, layout_of
from diffcdo.models.base import Fitting, Scope
from diffcdo.models.dic.factors import Factors, node_weights
from diffcdo.models.dic.scenarios import BoundIndicator
from diffcdo.models.factor import FactorModel
from diffcdo.models.marginals import Marginals
from diffcdo.models.parameters import Parameter, Rising, in_range
from diffcdo.models.recovery import Recovery, checked_recovery
from diffcdo.numerics.arrays import BASIS_POINT, nan_unless, replace
from diffcdo.numerics.programs import program

_RATE_RULE = (lambda a: (a >= 0) & (a < 1), "a rate a year, from 0 to below 1 (10 bp is 0.001)")


class DefaultIndicatorCopula(FactorModel):
    """Given a factor X, name j has survived to t with probability c_j(t) exp(-b_j(t) X_t).

    X has any distribution at each of some maturities, and b_j and c_j follow from the name's own
    curve. Give no maturities or values for a model that is to be calibrated.

    Args:
        maturities: rising tenors or dates. Before the first and after the last, X keeps its shape.
            Between two, each name's b X moves along the line from one's to the other's.
        values: those of X, by maturity and node. They rise along the nodes, which have the fixed
            `probabilities`. Their scale matters only to names that have several factors.
        alpha: how fast the factor's share of a name's hazard falls as that hazard grows. It is one
            number, or one for each name.
        armageddon: the yearly rate of an event in which every name defaults, if there is one.
        recovery: a stochastic recovery. By default, each name's is fixed at the market's.
        names: those that the alphas are for. By default their labels, if they are a dict or a
            Series, or else the market's names in its order. Greeks are in the market's order.

    Examples:
        >>> import numpy as np
        >>> values = np.exp(np.linspace(-3, 4, 12))
        >>> model = dc.DefaultIndicatorCopula("5Y", values)
        >>> print(dc.price(tranches, market, model).par_spread.round(4))
        [0.1471 0.1002]
    """

    values: Float[Array, "maturity node"] | None
    alpha: Float[Array, "*name"]
    armageddon: Float[Array, ""] | None
    recovery: Recovery | None
    maturities: tuple[Maturity, ...] = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    _required, _dated = ("values",), ("maturities",)

    def __init__(
        self,
        maturities: DateLike | Iterable[DateLike] | None = None,
        values: Numbers | None = None,
        *,
        alpha: Numbers = 0.2,
        armageddon: Numbers | None = None,
        recovery: Recovery | None = None,
        names: Iterable[str] | None = None,
    ) -> None:
        alpha, self.names = split_labels("alpha", alpha, names)
        self.alpha = in_range("alpha", alpha, 0, 100)
        self.recovery, self.armageddon = checked_recovery(recovery), None
        if armageddon is not None:
            self.armageddon = numbers("armageddon", armageddon, *_RATE_RULE, shape=())
        if (maturities is None) != (values is None):
            raise InputError("give a DefaultIndicatorCopula maturities and values, or neither")
        self.maturities = () if maturities is None else to_maturities(maturities, "maturities")
        self.values = None if values is None else _checked_values(values, self.maturities)

    @property
    def probabilities(self) -> Float[Array, " node"]:
        """The probability of each node. The nodes are at even normal scores, from -3 to 4."""
        self.require_parameters()
        return node_weights(int(self.scenario_count()))

    def conditional_default_probabilities(
        self, market: Market, years: Numbers
    ) -> Float[Array, "name *time node"]:
        """Each name's, by so many ACT/365F years, given each node and no armageddon.

        There is no arbitrage in time among names for which none of these falls. Calibration sees to
        that for the index's own names.
        """
        times, layout = numbers("years", years, lambda t: t >= 0, "at least 0"), layout_of(market)
        rows = np.arange(len(market.names))
        bound = BoundDIC(self.resolve(layout), None, rows, self.pillars(layout, 0.0))
        p = at_nodes(bound, curves_of(market, layout), times.ravel())
        return jnp.swapaxes(p, 0, 1).reshape(len(market.names), *times.shape, -1)

    def outline(self) -> Outline:
        return super().outline()._replace(factors="by date")

    def scenario_count(self) -> float:
        return 64 if self.values is None else self.values.shape[-1]

    def resolve(self, layout: Layout) -> "DefaultIndicatorCopula":
        self.require_parameters()
        if self.names is not None:
            alpha = in_order_of("alpha", self.alpha, self.names, layout.names)
            return replace(self, alpha=alpha, names=None)
        if self.alpha.shape not in ((), (len(layout.names),)):
            raise InputError(
                f"alpha has shape {self.alpha.shape}, but must be one number, or one for each of "
                f"the market's {len(layout.names)} names"
            )
        return self

    def bind(self, scope: Scope) -> "BoundDIC":
        model = self.resolve(scope.layout)
        if self.armageddon is not None:
            _check_armageddon(self.armageddon, scope)
        return BoundDIC(model, None, scope.rows, self.pillars(scope.layout, scope.elapsed))

    def parameter_specs(self) -> list[Parameter]:
        unnamed = self.alpha.ndim > 0 and not self.names
        alpha = Parameter(("alpha",), "other", in_market_order=unnamed)
        return [Parameter(("values",), "distribution", Rising()), alpha]

    def fitting(self) -> Fitting:
        return Fitting("smoothed", tolerance=5 * BASIS_POINT, least_gain=2e-3, damping=1e-5)

    def pillars(self, layout: Layout, elapsed: float) -> Float[np.ndarray, " maturity"]:
        times = np.array(knot_times(self.maturities, layout.date, layout.conventions))
        return np.maximum(times - elapsed, 1 / DAYS_A_YEAR)


class BoundDIC(BoundIndicator):
    rows: Any  # [name]: each name's place in the market
    pillars: Any  # [maturity]: in years

    def factors(self) -> Factors:
        values, alpha, rows = self.model.values, self.model.alpha, self.rows
        alpha = alpha[rows] if alpha.ndim else jnp.full(len(rows), alpha)
        return Factors(
            pillars=self.pillars[:, None],
            values=nan_unless(values > 0, values)[:, None],
            correlation=jnp.ones((1, 1)),
            exposures=jnp.ones((len(rows), 1)),
            alpha=nan_unless(alpha >= 0, alpha),
            armageddon=self.model.armageddon,
            mixed=False,
        )


@program
def at_nodes(bound: BoundDIC, curves: Curves, times: Array) -> Float[Array, "date name node"]:
    """Conditional default probabilities, given each node and no armageddon."""
    scenarios = bound.scenarios(Marginals.of(curves, times))
    p = jax.vmap(lambda given, x: given(x))(scenarios.conditional, scenarios.factors)
    return p if bound.model.armageddon is None else p[..., :-1]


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


def _check_armageddon(rate: Array, scope: Scope) -> None:
    """Checks that the rate is no more than any name's hazard rate, up to the longest maturity."""
    layout, rows = scope.layout, np.unique(scope.rows)
    end = knot_times((scope.longest,), layout.date, layout.conventions)[0]
    times = np.unique(np.clip([0, *layout.knots, *layout.basis_knots, end], 0, end))
    hazards = jnp.diff(scope.curves.cumulative_hazard(jnp.asarray(times))) / np.diff(times)[None]
    slack = concrete(hazards - rate)
    if slack is not None and (short := rows[slack[rows].min(1) < -1e-7]).size:
        raise InputError(
            f"armageddon is {rate:g}, which is more than the whole hazard of "
            f"{listing([layout.names[row] for row in short])}: it can be at most "
            f"{rate + slack[rows].min():.3g}"
        )
