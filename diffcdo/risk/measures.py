"""`greeks`, and the measures that it gives."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.calibration.fit import Fit
from diffcdo.checks import InputError
from diffcdo.display import on_request
from diffcdo.engines.base import Engine
from diffcdo.engines.choice import Preferred
from diffcdo.market.market import Market
from diffcdo.market.quoting import solve_hazards
from diffcdo.models.parameters import Place
from diffcdo.models.validity import require_valid
from diffcdo.numerics.arrays import BASIS_POINT, on_host, replace
from diffcdo.pricing.forcing import can_force
from diffcdo.pricing.jacobian import as_given, jacobian
from diffcdo.pricing.preparation import PLAIN, Options
from diffcdo.pricing.prices import expected_payoffs, priced, shaped
from diffcdo.products.base import Product
from diffcdo.products.valuation import Valuation
from diffcdo.risk.derivatives import loss_ratios, parallel_convexity, sampled_slopes, slopes_of
from diffcdo.risk.fits import Exposure, NamedFit, fits_of, index_coupon, quote01_of, quote_labels
from diffcdo.risk.jumps import jumps_by_forcing, jumps_by_repricing
from diffcdo.risk.parameters import ByModel, GreekErrors
from diffcdo.risk.quotes import (
    Hedges,
    QuoteSlopes,
    cs01_of,
    hedges,
    quote_slopes,
    through_bootstrap,
)
from diffcdo.risk.task import Task


class Greeks(ByModel):
    """Sensitivities of `pv`. Names and tenors are in the market's order.

    A name that ends in 01 is the change for one basis point. `model`, `correlation`, `vega` and
    `recovery` are plain derivatives: multiply by 0.01 for one point. Whatever moves, the CDS quotes
    that do not are held, and so are the model and the index basis, except in `quote01`.

    The other measures cost more, and are worked out when first read. A book's are `BookGreeks`.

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
    _coarse: bool = eqx.field(static=True, repr=False)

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
    def traded_index_delta(self) -> Float[Array, "*trade"]:
        """As `index_delta`, in the contract that is traded: an upfront and a fixed coupon. That is
        the coupon of a fit's index, if it is quoted with an upfront; and otherwise 100 or 500 bp,
        whichever is nearer to the pool's par spread."""
        return self._hedges.traded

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
        """To each quote of a fit, or of the fits that a mapping is from, with the index basis and
        the model fitted again. The basis point is of the upfront where the quote has one, and
        otherwise of its spread."""
        return shaped(quote01_of([self._exposure()], self._fits()), self._trades)

    @property
    def quotes(self) -> tuple[str, ...]:
        """A label for each quote of `quote01`."""
        return quote_labels(self._fits())

    def _fits(self) -> list[NamedFit]:
        return fits_of(self._model, self._fit)

    def _exposure(self) -> Exposure:
        by = on_host((self.model, self._partials["basis"]))
        by_model, by_basis = by if self.cs01.ndim > 2 else jax.tree.map(lambda x: x[None], by)
        return Exposure(self._fits(), self._market, by_model, by_basis)

    @on_request
    def _hedges(self) -> Hedges:
        task = self._task()
        cs01, coupon = task.in_pool(self.cs01), index_coupon(self._fits())
        found = hedges(task.problem.contract, task.problem.curves, self._slopes, cs01, coupon)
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

    def _values(self) -> Valuation:
        """By the programs that the Greeks have compiled."""
        return shaped(priced(self._task().problem).values, self._trades)

    def _task(self, options: Options = PLAIN) -> Task:
        options = options._replace(coarse=self._coarse)
        return Task.of(self._trades, self._market, self._model, self._engine, options)


def trade_greeks(
    trades: Product, market: Market, model: Any, engine: Engine | None, *, coarse: bool = False
) -> Greeks:
    """`greeks` of one trade or a row. With `coarse`, it is padded to a book's few sizes."""
    fit = model if isinstance(model, Fit) else None
    given: Any = model if fit is None else fit.model
    if engine is None and fit is not None:
        engine = Preferred(fit.engine)
    task = Task.of(trades, market, given, engine, Options(coarse=coarse))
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
    laid_out = task.by_name if by["basis"].ndim > 2 else task.by_trade
    partials = {"hazards": task.by_name(by["hazards"]), "basis": laid_out(by["basis"])}
    cs01, smooth = task.by_name(cs01_of(by["hazards"], slopes.hazards)), problem.engine.smooth
    inputs = (trades, market, given, fit, engine, coarse)
    return Greeks(cs01, by_model, places, errors, smooth, partials, slopes, *inputs)
