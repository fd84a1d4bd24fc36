"""`greeks`, and the measures that it gives."""

import contextlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.calibration.fit import Fit
from diffcdo.checks import InputError, Numbers
from diffcdo.display import on_request
from diffcdo.engines.base import Engine
from diffcdo.engines.choice import Preferred
from diffcdo.greeks.derivatives import loss_ratios, parallel_convexity, sampled_slopes, slopes_of
from diffcdo.greeks.jumps import jumps_by_forcing, jumps_by_repricing
from diffcdo.greeks.parameters import ByModel, GreekErrors
from diffcdo.greeks.quotes import (
    Hedges,
    QuoteSlopes,
    cs01_of,
    hedges,
    quote_slopes,
    through_bootstrap,
)
from diffcdo.greeks.task import Task
from diffcdo.market.market import Market
from diffcdo.market.quoting import solve_hazards
from diffcdo.models.base import Model
from diffcdo.models.parameters import Place
from diffcdo.models.validity import require_valid
from diffcdo.numerics.arrays import BASIS_POINT, on_device, on_host, replace
from diffcdo.numerics.programs import is_tracing
from diffcdo.pricing.forcing import can_force
from diffcdo.pricing.jacobian import as_given, jacobian
from diffcdo.pricing.preparation import PLAIN, Options
from diffcdo.pricing.prices import expected_payoffs, priced
from diffcdo.products.base import Product


class Greeks(ByModel):
    """Sensitivities of `pv`. Names and tenors are in the market's order.

    A name that ends in 01 is the change for one basis point. `model`, `correlation`, `vega` and
    `recovery` are plain derivatives: multiply by 0.01 for one point. Whatever moves, the CDS quotes
    that do not are held, and so are the model and the index basis, except in `quote01`.

    The other measures cost more, and are worked out when first read.

    Attributes:
        cs01: [*trade, name, tenor]: to each CDS quote, in money. It is 0 where a name has none. For
            a quote that is an upfront, the basis point is of its quoted spread.
        model: to each of the model's parameters, laid out as the model itself is, with an axis of
            tranches in front. Loadings that the model solves for move with everything else.
        standard_error: those of `cs01`, `model` and `correlation`, if they were simulated.

    Examples:
        >>> risk = dc.greeks(tranches, market, model)
        >>> print(risk.cs01.shape, risk.index_delta.round(-3))
        (2, 6, 2) [36158000. 33486000.]
    """

    standard_error: GreekErrors | None
    _has_gamma: bool = eqx.field(static=True, repr=False)
    _partials: dict[str, Array] = eqx.field(repr=False)  # of `pv`, in the hazards and the basis
    _slopes: QuoteSlopes = eqx.field(repr=False)
    _trades: Product = eqx.field(repr=False)
    _market: Market = eqx.field(repr=False)
    _model: Any = eqx.field(repr=False)
    _fit: Fit | None = eqx.field(repr=False)
    _engine: Engine | None = eqx.field(repr=False)

    @property
    def hedge_notional(self) -> Float[Array, "*trade name"]:
        """The protection to sell on each name, at par and to the trade's maturity, that offsets
        a parallel move of that name's quotes."""
        return self._hedges.notionals

    @property
    def index_delta(self) -> Float[Array, "*trade"]:
        """The protection to sell on the whole pool, at par and to the trade's maturity, that
        offsets an equal move of all the quotes. For a notional of 1, it is the leverage."""
        return self._hedges.parallel

    @property
    def proportional_index_delta(self) -> Float[Array, "*trade"]:
        """As `index_delta`, for a move of each quote in proportion to its spread."""
        return self._hedges.proportional

    @property
    def hedge_ratio(self) -> Float[Array, "*trade name"]:
        """The change in the trade's expected loss at maturity, as a fraction of the trade, over
        that in one name's, as a fraction of the pool (Li, 2010, section 4.5)."""
        return self._loss_ratios[0]

    @property
    def expected_loss_delta(self) -> Float[Array, "*trade"]:
        """That ratio for an equal move of all the quotes (Li, 2010, Table 2)."""
        return self._loss_ratios[1]

    @on_request
    def index_gamma(self) -> Float[Array, "*trade"]:
        """The change in the total CS01 when all the quotes rise by one basis point."""
        if not self._has_gamma:
            raise InputError(
                "a simulation gives no gamma: take the change in CS01 over a wide bump"
            )
        task = self._task()
        return task.by_trade(parallel_convexity(task.problem, task.quoting, self._slopes))

    @on_request
    def vega(self) -> Float[Array, "*trade"]:
        """To an index option's volatility. It is 0 for any other trade."""
        task = self._task()
        if not task.problem.contract.marks:
            return jnp.asarray(np.zeros(self._trades.coupon.shape))
        return task.by_trade(slopes_of(task.problem)["volatility"])

    @property
    def recovery(self) -> Float[Array, "*trade name"]:
        """To each name's recovery, with its curve bootstrapped again."""
        return self._with_quotes_held[0]

    @property
    def ir01(self) -> Float[Array, "*trade knot"]:
        """To the zero rate at each knot of the discount curve, bootstrapping again."""
        return self._with_quotes_held[1]

    @on_request
    def jump_to_default(self) -> Float[Array, "*trade name"]:
        """The gain if a name defaulted now at its recovery: the loss paid, plus the change in `pv`.
        Under base correlation, each strike keeps its correlation, unless it is mapped."""
        task = self._task()
        if can_force(task.problem):
            return task.by_name(jumps_by_forcing(task.problem))
        return task.by_name(jumps_by_repricing(self._task(Options(varying="notionals")).problem))

    @on_request
    def theta(self) -> Float[Array, "*trade"]:
        """The change in `pv` by the next calendar day, with quotes, zero rates and the dates of all
        maturities unchanged. Being clean, it leaves out the day's coupon."""
        now, later = self._task(), self._task(Options(days_later=1))
        curves = later.problem.curves
        hazards, _ = solve_hazards(later.quoting.in_spreads(), curves, self._slopes.levels)
        tomorrow = replace(later.problem, curves=curves._replace(hazards=hazards))
        values = on_host([priced(problem).values.pv for problem in (now.problem, tomorrow)])
        return now.by_trade(values[1] - values[0])

    @on_request
    def quote01(self) -> Float[Array, "*trade quote"]:
        """To each quote of a fit, with the index basis and the model fitted again. The basis point
        is of the upfront where the quote has one, and otherwise of its spread."""
        if (fit := self._fit) is None:
            raise InputError("quote01 needs the fit itself: call greeks(trades, fit.market, fit)")
        if fit.objective is None:
            raise InputError("quote01 needs a fit to quotes, not to expected losses")
        if fit.converged is False:
            raise InputError(f"quote01 needs a fit that has converged, but {fit.message}")
        if _outline(self._market) != _outline(fit.market):
            raise InputError("quote01 needs a market with the fit's index basis, like fit.market")
        from diffcdo.calibration.methods import by_quote  # which is seldom needed

        by = on_host({"model": self.model, "basis": self._partials["basis"]})
        if not (several := self.cs01.ndim > 2):
            by = jax.tree.map(lambda x: x[None], by)
        # On the host the products are NumPy's, and this setting would compile each program again.
        with jax.default_matmul_precision("highest") if is_tracing() else contextlib.nullcontext():
            found = on_host(by_quote(fit, by))
        return on_device(BASIS_POINT * (found if several else found[0]))

    @on_request
    def _hedges(self) -> Hedges:
        task = self._task()
        cs01 = task.in_pool(self.cs01)
        found = hedges(task.problem.contract, task.problem.curves, self._slopes, cs01)
        return Hedges(task.by_name(found.notionals), *task.by_trade(found[1:]))

    @on_request
    def _loss_ratios(self) -> tuple[Array, Array]:
        task = self._task()
        by_name, whole = loss_ratios(task.problem, self._slopes)
        return task.by_name(by_name), task.by_trade(whole)

    @on_request
    def _with_quotes_held(self) -> tuple[Array, Array]:
        """`recovery` and `ir01`."""
        task = self._task(Options(varying="recoveries"))
        by = slopes_of(task.problem, "recoveries", "rates")
        by_hazard = task.in_pool(self._partials["hazards"])
        added = on_host(
            through_bootstrap(by_hazard, task.problem.curves, task.quoting, self._slopes)
        )
        by_recovery, by_rate = by["recoveries"] + added[0], by["rates"] + added[1]
        return task.by_name(by_recovery), task.by_trade(BASIS_POINT * by_rate)

    def _task(self, options: Options = PLAIN) -> Task:
        return Task.of(self._trades, self._market, self._model, self._engine, options)


def greeks(
    trades: Product,
    market: Market,
    model: Model | Fit | Numbers | None = None,
    *,
    engine: Engine | None = None,
) -> Greeks:
    """The sensitivities of `price(trades, market, model).pv`, by autodiff.

    Args:
        trades: any trades, as for `price`.
        market: the names' curves and recoveries, with discounting.
        model: a model, or the `Fit` that holds one, which makes `quote01` available. For index
            options, a `Volatility` or its bare value.
        engine: as for `price`. For plain tranches it is by default a fit's own.

    Returns:
        The `Greeks`, in money. Each has a first axis of trades if the trades have one.

    Examples:
        >>> print(dc.greeks(tranches, market, model).cs01.sum(-1).round())  # by tranche and name
        [[2240. 2520. 2058. 2946. 3249. 2900.]
         [2199. 2345. 2456. 2473. 2509. 2753.]]
    """
    fit = model if isinstance(model, Fit) else None
    given: Any = model if fit is None else fit.model
    if engine is None and fit is not None:
        engine = Preferred(fit.engine)
    task = Task.of(trades, market, given, engine)
    problem = task.problem
    problem.bound.require_derivatives()
    slopes = quote_slopes(problem.curves, task.quoting)
    if problem.engine.samples:
        by, errors = sampled_slopes(problem, slopes)
        require_valid(given, by["hazards"])
    else:
        expected = expected_payoffs(problem)
        require_valid(given, expected)
        by, errors = jacobian(problem, expected), None
    by_model, places = task.by_trade(by["model"]), tuple[Place, ...]()
    if by_model is not None:
        places = tuple(each.place for each in given.correlation_parameters())
        by_model = as_given(by_model, given, market, several=jnp.ndim(trades.coupon) > 0)
    if errors is not None:
        cs01, by_name = map(task.by_name, errors[:2])
        total, of_model = task.by_trade(errors[2:])
        errors = GreekErrors(cs01, of_model, places, by_name, total)
    partials = {"hazards": task.by_name(by["hazards"]), "basis": task.by_trade(by["basis"])}
    cs01, smooth = task.by_name(cs01_of(by["hazards"], slopes.hazards)), problem.engine.smooth
    inputs = (trades, market, given, fit, engine)
    return Greeks(cs01, by_model, places, errors, smooth, partials, slopes, *inputs)


def _outline(market: Market) -> Any:
    return market.basis and (market.basis.maturities, market.basis.names)
