"""Each way of searching for a model, as the solutions that it finds."""

import functools
from collections.abc import Callable, Iterator
from itertools import compress

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffcdo.calibration import dic
from diffcdo.calibration.base_correlation import (
    Ladders,
    differentiable,
    find_ladders,
    solve_ladders,
)
from diffcdo.calibration.fit import Fit, Solution
from diffcdo.calibration.index import adjust_to_index
from diffcdo.calibration.least_squares import Search, best_so_far, default_search, fit_parameters
from diffcdo.calibration.objectives import (
    Quotes,
    out_of_reach,
    targets_of,
)
from diffcdo.checks import InputError, concrete
from diffcdo.engines.base import Engine
from diffcdo.market.dates import longest
from diffcdo.market.market import Market
from diffcdo.models.base import FactorModel, Model
from diffcdo.models.base_correlation import BaseCorrelation
from diffcdo.models.dic import DefaultIndicatorCopula
from diffcdo.models.elliptical import MOST_FITTED_CORRELATION
from diffcdo.models.gaussian import GaussianCopula
from diffcdo.preparation import prepare
from diffcdo.pricing.prices import price
from diffcdo.pricing.valuation import Valuation
from diffcdo.products.tranche import TrancheQuotes, index_rows


def solved(
    model: BaseCorrelation, quotes: TrancheQuotes, market: Market, engine: Engine
) -> Solution:
    ladders, trades = find_ladders(model, quotes, market), quotes.tranches
    problem = prepare(trades, market, GaussianCopula(0.3, recovery=model.recovery), engine)
    correlations = solve_ladders(problem, ladders.rows, ladders.feet, ladders.precedents)

    def explain(missed: np.ndarray) -> list[str]:
        return _unreached(
            ladders, correlations, missed, lambda m: price(trades, market, m, engine=engine)
        )

    fitted = np.isin(np.arange(len(quotes.attach)), ladders.rows)
    return Solution(
        _surface(correlations, ladders, market, engine),
        jnp.zeros(0),
        jnp.array(True),
        fitted,
        explain,
    )


def minimised(
    model: FactorModel, quotes: Quotes, market: Market, engine: Engine, search: Search
) -> Iterator[Solution]:
    """The best solution yet, after the search from each of the model's starting points."""
    trades, targets = quotes.tranches, targets_of(quotes)
    starts = model.starting_points(longest(quotes.maturity, market.date, market.conventions))
    problems = (prepare(trades, market, start, engine) for start in starts)
    tried = f", in the best of {len(starts)} searches" if len(starts) > 1 else ""
    for best in best_so_far(fit_parameters(problem, targets, search) for problem in problems):
        yield Solution(
            *best, targets.fitted, functools.partial(_ending, best.settled, search, tried)
        )


def in_stages(
    model: FactorModel, quotes: Quotes, market: Market, engine: Engine, search: Search
) -> Iterator[Solution]:
    """A DIC after each stage of smoothness, or after the last alone if that was asked for."""
    assert isinstance(model, DefaultIndicatorCopula)
    trades, targets, history = quotes.tranches, targets_of(quotes), []
    model = dic.starting_point(model, list(compress(quotes.maturity, targets.fitted)), market)
    for smoothness in dic.stages(search.smoothness):
        problem = prepare(trades, market, model, engine)
        model, steps, settled = fit_parameters(
            problem, targets, search._replace(smoothness=smoothness)
        )
        history.append(steps)
        if search.smoothness in (None, smoothness):
            explain = functools.partial(_ending, settled, search, f", at smoothness {smoothness:g}")
            fall = dic.greatest_fall(problem.replace(model=model))
            result = (jnp.concatenate(history), settled, targets.fitted, explain)
            yield Solution(model, *result, fall, smoothness)


def _ending(settled: Array, search: Search, tried: str, missed: np.ndarray) -> list[str]:
    if settled:
        return [f"the optimiser could get no lower{tried}, so more steps would not help"]
    return [f"the optimiser used all its {search.max_steps} steps{tried}"]


def refit(fit: Fit, quotes: TrancheQuotes) -> tuple[Model, Market]:
    """The fit's model and market as functions of its own quotes, which are being differentiated.

    There is no search, since the answer is known.
    """
    if concrete(fit._settled) == 0:
        raise InputError("this fit ran out of steps short of a minimum: calibrate with more")
    market = adjust_to_index(fit.market, quotes) if index_rows(quotes).any() else fit.market
    if isinstance(fit.model, BaseCorrelation):
        ladders = find_ladders(fit.model, quotes, market)
        return _surface(ladders.correlations(fit.model), ladders, market, fit.engine), market
    assert isinstance(fit.model, FactorModel)
    problem = prepare(quotes.tranches, market, fit.model, fit.engine)
    search = Search(fit.objective, default_search(fit.model)[0], 0, fit.smoothness)
    return fit_parameters(problem, targets_of(quotes), search).parameters, market


def _surface(correlations: Array, ladders: Ladders, market: Market, engine: Engine) -> Model:
    problem = prepare(ladders.quotes.tranches, market, ladders.surface(correlations), engine)
    return ladders.surface(differentiable(correlations, ladders, problem))


def _unreached(
    ladders: Ladders, correlations: Array, missed: np.ndarray, reprice: Callable[[Model], Valuation]
) -> list[str]:
    """For the lowest miss of each maturity, the quotes that some base correlation would fit."""
    quotes, lines = ladders.quotes, []
    for row in (row for rows in ladders.ladders for row in np.array(rows)[missed[rows]][:1]):
        trials = (
            jnp.where(ladders.rows == row, c, correlations) for c in (MOST_FITTED_CORRELATION, 0)
        )
        ends = [reprice(ladders.surface(trial)) for trial in trials]
        tried = f"base correlations from 0 to {MOST_FITTED_CORRELATION}"
        lines.append(out_of_reach(quotes, row, ends, tried))
    return lines
