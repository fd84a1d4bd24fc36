"""A calibrated model, and the judgement of whether it fits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float

from diffcdo.calibration.caveats import Remark, on_top_tranches, on_unquoted
from diffcdo.calibration.objectives import Targets, measures_of_fit, running_errors, running_widths
from diffcdo.calibration.uncertainty import covariance_of, residual_slopes
from diffcdo.checks import is_traced
from diffcdo.choices import Objective
from diffcdo.display import Shown, on_request
from diffcdo.engines.base import Engine
from diffcdo.market.market import Market
from diffcdo.models.base import Model
from diffcdo.numerics.arrays import BASIS_POINT, epsilon, library_for, on_device, on_host
from diffcdo.pricing.prices import unchecked_price
from diffcdo.products.quotes import ExpectedLosses, Quotes, TrancheQuotes, index_rows, quote_label
from diffcdo.products.valuation import Valuation

_LOSS_TOLERANCE = 5e-4
Explain = Callable[[np.ndarray], list[str]]  # from a mask of the missed quotes, to the reasons


class Fit(Shown):
    """A calibrated model, and how well it fits.

    Attributes:
        model: the best parameters found, whether or not they fit.
        market: the market to price with, adjusted to the index if the quotes include it.
        quotes: those that were fitted.
        engine: the one that priced them.
        residuals: [quote]: model less market, as running spread or as expected loss.
        tolerances: the greatest residual accepted for each quote, which is infinite for a quote
            that the model has no freedom to fit.
        history: the `objective` at the start and after each of the optimiser's steps. It is empty
            for base correlation, which is solved for rather than minimised.
        chi_square, rmse: equations 23 and 24 of Peng and Kou (2008), over all the tranches. There
            is no `rmse` without bid-ask widths, and neither for expected losses.
        smoothness: for a DIC, the weight of the penalty at which the fit ended.
        objective: what was minimised, if the fit was to quotes.
        message: what was missed and by how much. It is empty under `jit`, `vmap` or `grad`.
        caveats: the lines of the `message` that make a base correlation suspect, even if it has
            converged: a large error in the top tranche, or usual tranches with no quote.

    Examples:
        >>> print(fit.converged, fit.model.correlations.round(3))
        True [[0.589 0.807]]
    """

    model: Model
    market: Market
    quotes: Quotes
    engine: Engine
    residuals: Float[Array, " quote"]
    tolerances: Float[Array, " quote"]
    history: Float[Array, " step"]
    chi_square: Float[Array, ""] | None
    rmse: Float[Array, ""] | None
    _sound: Bool[Array, ""] = eqx.field(repr=False)
    smoothness: float | None = eqx.field(static=True)
    objective: Objective | None = eqx.field(static=True)
    message: str = eqx.field(static=True)
    caveats: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def converged(self) -> bool | Bool[Array, "*batch"]:
        """Whether every residual is within its tolerance, however the search ended; and for a DIC,
        whether the pool's names hold no arbitrage in time."""
        residuals, tolerances, sound = on_host((self.residuals, self.tolerances, self._sound))
        within = (abs(residuals) <= tolerances).all(-1) & sound
        return on_device(within) if within.ndim or is_traced(within) else bool(within)

    @property
    def p_value(self) -> Float[Array, ""] | None:
        """The chance of a greater `chi_square`, with one degree of freedom fewer than the tranches,
        as in section 4.3 of Peng and Kou (2008). It is None where that is, or for one tranche."""
        degrees = (~index_rows(self.quotes)).sum() - 1
        if self.chi_square is None or not degrees:
            return None
        special: Any = jax.scipy.special if is_traced(self.chi_square) else scipy.special
        return on_device(special.gammaincc(degrees / 2, on_host(self.chi_square) / 2))

    @property
    def jacobian(self) -> Float[Array, "quote free"]:
        """The derivatives of the `residuals` in the variables of `unconstrain(fit.model)`."""
        return self._slopes[0]

    @property
    def covariance(self) -> Float[Array, "free free"] | None:
        """That of those variables, if each quote has a standard deviation of half its bid-ask
        width; or None, with no widths. One that the quotes leave free has an infinite variance."""
        slopes, widths = self._slopes
        return None if widths is None else covariance_of(slopes, widths)

    @on_request
    def _slopes(self) -> Any:
        return residual_slopes(self)

    def _shown(self) -> dict[str, Any]:
        residuals, tolerances = on_host((self.residuals, self.tolerances))
        return {
            "converged": self.converged,
            "model": self.model,
            "quotes": [quote_label(self.quotes, row) for row in range(len(self.quotes.attach))],
            "residuals_bp": residuals / BASIS_POINT,
            "tolerances_bp": tolerances / BASIS_POINT,
            "chi_square": self.chi_square,
            "p_value": self.p_value,
            "rmse": self.rmse,
            "smoothness": self.smoothness,
            "message": self.message.partition("\n")[0] or None,
            "caveats": self.caveats or None,
        }


class Solution(NamedTuple):
    model: Model
    history: Any
    fitted: np.ndarray  # which quotes the model was free to fit
    explain: Explain
    values: Any = None  # the quotes' `Valuation`, if the search had it
    final: bool = True  # false after a step that does not end a search
    fall: Any = 0.0  # the most by which a conditional default probability falls in time
    smoothness: float | None = None
    bootstrapped: bool = False  # whether it was solved strike by strike
    is_short: Callable[[], bool] = lambda: False  # whether its search stopped short of a minimum


def assess(
    solution: Solution,
    quotes: Quotes,
    market: Market,
    engine: Engine,
    objective: Objective | None,
    tolerance: Array | None,
) -> Fit:
    model, history, fitted, explain, values, final, fall, smoothness, by_strike, _ = solution
    if values is None:
        values = unchecked_price(quotes.tranches, market, model, engine)
    given: Any
    measures: Any = (None, None)
    values, given = on_host((values, quotes))
    residuals, allowed = _residuals_and_allowed(model, given, tolerance, values)
    if objective is not None:  # or else it is a fit to expected losses
        tranches = Targets(~index_rows(quotes), given.bid_ask, None)
        measures = measures_of_fit(values, given.upfront, tranches)
    tolerances = library_for(allowed).where(fitted, allowed, np.inf)
    sound, message = on_host(fall) <= 64 * epsilon(), ""
    remarks: list[Remark] = []
    if not is_traced((residuals, tolerances, history)):
        history = np.asarray(history)[~np.isnan(history)]
        message = _verdict(quotes, residuals, tolerances, explain)
        if final and not sound:
            message += f"\n  a name's conditional default probability falls in time, by {fall:.2g}"
        if by_strike:
            remarks = _remarks(given, values, residuals, allowed)
            message = "\n  ".join([message, *(remark.text for remark in remarks)])
    results: Any = on_device((residuals, tolerances, history, *measures, sound))
    caveats = tuple(text for text, serious in remarks if serious)
    fields: Any = (model, market, quotes, engine, *results, smoothness, objective, message, caveats)
    return Fit(*fields)


def within_tolerance(model: Model, quotes: Quotes, tolerance: Any, values: Valuation) -> Any:
    """Whether this valuation of the quotes fits every tranche."""
    residuals, allowed = _residuals_and_allowed(model, on_host(quotes), tolerance, values)
    return ((abs(residuals) <= allowed) | index_rows(quotes)).all()


def _residuals_and_allowed(model: Model, quotes: Any, tolerance: Any, values: Valuation) -> Any:
    if isinstance(quotes, ExpectedLosses):
        residuals, usual = values.expected_loss - quotes.losses, _LOSS_TOLERANCE
    else:
        residuals, usual = running_errors(values, quotes.upfront), _usual(model, quotes, values)
    return residuals, usual if tolerance is None else on_host(tolerance)


def _remarks(quotes: TrancheQuotes, values: Any, errors: np.ndarray, allowed: Any) -> list[Remark]:
    if quotes.bid_ask is not None:
        allowed = np.maximum(allowed, running_widths(values, quotes.upfront, quotes.bid_ask) / 2)
    return on_top_tranches(quotes, errors, values.par_spread, allowed) + on_unquoted(quotes)


def _usual(model: Model, quotes: TrancheQuotes, values: Valuation) -> Any:
    """The default tolerance."""
    asked = model.fitting()
    if quotes.bid_ask is None or not asked.within_bid_ask:
        return asked.tolerance
    return running_widths(values, quotes.upfront, quotes.bid_ask) / 2


def _verdict(quotes: Quotes, errors: np.ndarray, limits: np.ndarray, explain: Explain) -> str:
    missed, fitted = ~(np.abs(errors) <= limits), np.isfinite(limits).sum()
    if not missed.any():
        return f"all {fitted} fitted quotes are within tolerance"
    worst = int(np.argmax(np.where(missed, np.abs(errors) / limits, 0)))
    summary = (
        f"{missed.sum()} of {fitted} fitted quotes are outside tolerance; the worst is "
        f"{quote_label(quotes, worst)}, off by {errors[worst] / BASIS_POINT:+.2f} bp "
        f"where {limits[worst] / BASIS_POINT:.3g} bp is allowed"
    )
    return "\n  ".join([summary, *explain(missed)])
