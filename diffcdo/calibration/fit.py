"""A calibrated model, and the judgement of whether it fits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from diffcdo.calibration.caveats import Remark, on_top_tranches, on_unquoted
from diffcdo.calibration.objectives import Targets, measures_of_fit, running_errors, running_widths
from diffcdo.checks import is_traced
from diffcdo.choices import Objective
from diffcdo.display import Shown
from diffcdo.engines.base import Engine
from diffcdo.market.market import Market
from diffcdo.models.base import Model
from diffcdo.numerics.arrays import BASIS_POINT, epsilon, library_for, on_device, on_host
from diffcdo.pricing.prices import unchecked_price
from diffcdo.products.quotes import Quotes, TrancheQuotes, index_rows, quote_label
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
    _settled: Bool[Array, ""] = eqx.field(repr=False)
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

    def _shown(self) -> dict[str, Any]:
        residuals, tolerances = on_host((self.residuals, self.tolerances))
        return {
            "converged": self.converged,
            "model": self.model,
            "quotes": [quote_label(self.quotes, row) for row in range(len(self.quotes.attach))],
            "residuals_bp": residuals / BASIS_POINT,
            "tolerances_bp": tolerances / BASIS_POINT,
            "chi_square": self.chi_square,
            "rmse": self.rmse,
            "smoothness": self.smoothness,
            "message": self.message.partition("\n")[0] or None,
            "caveats": self.caveats or None,
        }


class Solution(NamedTuple):
    model: Model
    history: Any
    settled: Any  # whether the search ended by itself
    fitted: np.ndarray  # which quotes the model was free to fit
    explain: Explain
    values: Any = None  # the quotes' `Valuation`, if the search had it
    final: bool = True  # false after a step that does not end a search
    fall: Any = 0.0  # the most by which a conditional default probability falls in time
    smoothness: float | None = None
    bootstrapped: bool = False  # whether it was solved strike by strike


def assess(
    solution: Solution,
    quotes: Quotes,
    market: Market,
    engine: Engine,
    objective: Objective | None,
    tolerance: Array | None,
) -> Fit:
    model, history, settled, fitted, explain, values, final, fall, smoothness, by_strike = solution
    if values is None:
        values = unchecked_price(quotes.tranches, market, model, engine)
    given: Any
    residuals: Any
    allowed: Any
    measures: Any
    values, given = on_host((values, quotes))
    if objective is None:  # a fit to expected losses
        residuals, allowed = values.expected_loss - given.losses, _LOSS_TOLERANCE
        measures = (None, None)
    else:
        residuals, allowed = running_errors(values, given.upfront), _usual(model, given, values)
        tranches = Targets(~index_rows(quotes), given.bid_ask, None)
        measures = measures_of_fit(values, given.upfront, tranches)
    allowed = allowed if tolerance is None else on_host(tolerance)
    tolerances = library_for(allowed).where(fitted, allowed, np.inf)
    sound, message = on_host(fall) <= 64 * epsilon(), ""
    remarks: list[Remark] = []
    if not is_traced((residuals, tolerances, history)):
        history = np.asarray(history)[~np.isnan(history)]
        message = _verdict(quotes, residuals, tolerances, explain if final else lambda _: [])
        if final and not sound:
            message += f"\n  a name's conditional default probability falls in time, by {fall:.2g}"
        if by_strike:
            remarks = _remarks(given, values, residuals, allowed)
            message = "\n  ".join([message, *(remark.text for remark in remarks)])
    results: Any = on_device((residuals, tolerances, history, *measures, on_host(settled), sound))
    caveats = tuple(text for text, serious in remarks if serious)
    fields: Any = (model, market, quotes, engine, *results, smoothness, objective, message, caveats)
    return Fit(*fields)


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
