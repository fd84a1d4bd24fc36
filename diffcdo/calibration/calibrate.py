"""`calibrate`, which picks the method for a model and runs it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from diffcdo.calibration.caveats import warn_of
from diffcdo.calibration.fit import Fit, Solution, assess, within_tolerance
from diffcdo.calibration.index import adjust_to_index
from diffcdo.calibration.methods import METHODS, Settings, Target
from diffcdo.calibration.objectives import chosen_objective, targets_of
from diffcdo.checks import InputError, Numbers, numbers, require_type, whole_number
from diffcdo.choices import Objective
from diffcdo.engines.base import Engine
from diffcdo.market.market import Market
from diffcdo.models.base import Model
from diffcdo.pricing.preparation import engine_for_task
from diffcdo.products.quotes import (
    ExpectedLosses,
    Quotes,
    TrancheQuotes,
    check_quotes,
    index_rows,
    require_no_arbitrage,
)

if TYPE_CHECKING:
    import optax

_ROOM_TO_SPARE = 0.2  # the share of each tolerance within which a DIC needs to be no rougher


def calibrate(
    model: Model | Fit,
    quotes: TrancheQuotes | ExpectedLosses,
    market: Market,
    *,
    engine: Engine | None = None,
    objective: Objective | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int | None = None,
    tolerance: Numbers | None = None,
    smoothness: float | None = None,
    progress: Callable[[Fit], object] | None = None,
) -> Fit:
    """Fits a model to tranche quotes, having adjusted the names to any index quotes among them.
    A factor model may be fitted to `ExpectedLosses` instead.

    `BaseCorrelation()` reprices each quote exactly, and any other model minimises an objective. The
    fit is differentiable in the quotes and the market. One that misses is returned, not raised:
    look at `converged` and `message`. A base correlation's `caveats` are also given as warnings.

    Args:
        model: the kind to fit. Its parameters, if given, are the starting point. Any stochastic
            recovery is held as it is. A `Fit` stands for its model, and for a DIC its smoothness.
        quotes: `TrancheQuotes`, or `ExpectedLosses`.
        market: the names' curves and recoveries, with discounting.
        engine: one whose prices are smooth, so not a simulation.
        objective: "bid-ask", the mean square error in bid-ask widths; "spread", that in basis
            points of running spread; or "chi-square". By default the first that the quotes allow.
        optimizer: any optax optimiser. By default, `levenberg_marquardt()`.
        max_steps: the most steps from each start, or in each stage of a DIC. By default 100 for a
            `GaussianCopula` or for loadings by name, 30 for `ConditionalSurvival`, and otherwise
            40.
        tolerance: the greatest acceptable residual, as running spread. By default it is 0.01 bp for
            base correlation; for other models, half the bid-ask width, or if there is none, 1 bp,
            or 5 bp for a DIC. For expected losses it is a fraction of the tranche: 0.0005.
        smoothness: for a DIC, the weight of the penalty on a rough factor. By default it falls in
            stages, from 20 to 0.06, until each residual is within a fifth of its tolerance.
        progress: it is called with the best fit yet, after each step of the optimiser.

    Returns:
        The fit, with the `model` and the `market` to price with.

    Examples:
        >>> fit = dc.calibrate(dc.BaseCorrelation(), quotes, market)
        >>> print(fit.converged, fit.model.correlations.round(3))
        True [[0.589 0.807]]
    """
    if isinstance(model, Fit):
        smoothness, model = model.smoothness if smoothness is None else smoothness, model.model
    require_type("model", model, Model, "a model, like BaseCorrelation()")
    require_type("quotes", quotes, Quotes, "TrancheQuotes or ExpectedLosses")
    asked = model.fitting()
    check_quotes(quotes, market)
    allowed = None
    if tolerance is not None:
        rule, shape = "above 0 and below 1 (1 bp is 0.0001)", (len(quotes.attach),)
        allowed = numbers("tolerance", tolerance, lambda t: (t > 0) & (t < 1), rule, shape=shape)
    index, method = index_rows(quotes), METHODS[asked.method]
    if smoothness is not None:
        if not method.smooths:
            raise InputError("smoothness applies only to a DefaultIndicatorCopula")
        numbers("smoothness", smoothness, lambda s: (s > 0) & (s < 1e6), "above 0", shape=())
    if index.all():
        raise InputError("the quotes are all for the index: there is no tranche to fit")
    if isinstance(quotes, ExpectedLosses):
        require_no_arbitrage(quotes, market)
    elif index.any():
        market = adjust_to_index(market, quotes)
    engine = engine_for_task(engine, model, "calibrate")
    chosen = chosen_objective(objective, targets_of(quotes))
    if not method.searches and (chosen is None or (objective, optimizer, max_steps) != (None,) * 3):
        raise InputError(
            "base correlation is solved strike by strike, and takes no optimizer, objective, "
            "max_steps or expected losses"
        )
    steps = asked.max_steps if max_steps is None else whole_number("max_steps", max_steps, least=1)
    fits = functools.partial(within_tolerance, model, quotes, allowed)
    settings = Settings(optimizer, steps, smoothness and float(smoothness), fits)

    def assessed(solution: Solution) -> Fit:
        return assess(solution, quotes, market, engine, chosen, allowed)

    for solution in method.solutions(model, Target(quotes, market, engine, chosen), settings):
        if solution.final or progress is not None:
            fit = assessed(solution._replace(explain=lambda _: []))
        if progress is not None:
            progress(fit)
        if solution.final and fit.converged is True and _smooth_enough(fit):
            break
    if fit.converged is True:  # or else its message will be read
        warn_of(fit.caveats, market.date)
    if fit.converged is False:
        from diffcdo.calibration.bounds import why_missed  # SciPy is slow to import

        fit = assessed(solution)  # with the reasons, which take work
        if reason := why_missed(fit, as_quoted=allowed is None, short=solution.is_short()):
            return dataclasses.replace(fit, message=f"{fit.message}\n  {reason}")
    return fit


def _smooth_enough(fit: Fit) -> bool:
    """A DIC's penalty falls until the quotes are met with room to spare."""
    return fit.smoothness is None or bool(
        (np.abs(fit.residuals) <= np.multiply(fit.tolerances, _ROOM_TO_SPARE)).all()
    )
