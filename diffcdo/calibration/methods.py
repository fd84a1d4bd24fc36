"""Each way of searching for a model. A model names its own, in its `fitting`."""

import abc
import functools
from collections.abc import Callable, Iterator
from itertools import compress
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array

from diffcdo.calibration import dic
from diffcdo.calibration.base_correlation import Strips, differentiable, find_strips, solve_strips
from diffcdo.calibration.diagnosis import Ending
from diffcdo.calibration.driver import Restarts, Search, minimise
from diffcdo.calibration.fit import Fit, Solution
from diffcdo.calibration.levenberg_marquardt import levenberg_marquardt
from diffcdo.calibration.misfit import QuoteMisfit, loss_at
from diffcdo.calibration.objectives import out_of_reach, targets_of
from diffcdo.calibration.sensitivity import ByQuote, of_bootstrap, of_least_squares
from diffcdo.choices import Objective
from diffcdo.engines.base import Engine
from diffcdo.market.dates import longest
from diffcdo.market.market import Market
from diffcdo.models.base import Model
from diffcdo.models.base_correlation.model import BaseCorrelation
from diffcdo.models.copulas.gaussian import MOST_FITTED_CORRELATION
from diffcdo.models.factor import FactorModel
from diffcdo.models.unconstrained import Chart
from diffcdo.numerics.arrays import library_for, on_device, replace, stop_gradient, take
from diffcdo.numerics.programs import each, is_tracing
from diffcdo.pricing.jacobian import Slopes
from diffcdo.pricing.preparation import prepare
from diffcdo.pricing.prices import unchecked_price
from diffcdo.pricing.problem import Problem
from diffcdo.products.quotes import index_rows

Solutions = Iterator[Solution]
AMisfit = TypeVar("AMisfit", bound=QuoteMisfit)
_FRUITLESS = 4  # starts in a row that do not help, after which no more are tried
_EXPLORING_GAIN = 0.02  # the share of the loss that a step must gain, where another descent follows


class Target(NamedTuple):
    """What is fitted to, how it is priced, and how a miss is measured."""

    quotes: Any
    market: Market
    engine: Engine
    objective: Objective | None

    def problem(self, model: Model) -> Problem:
        return prepare(self.quotes.tranches, self.market, model, self.engine)

    def misfit(self, kind: type[AMisfit], chart: Chart, **more: Any) -> AMisfit:
        problem = self.problem(chart.template)
        return kind.of(problem, targets_of(self.quotes), chart, objective=self.objective, **more)


class Settings(NamedTuple):
    """The user's choices for a search."""

    optimiser: Any  # an optax transformation, or None for the model's own
    max_steps: int
    smoothness: float | None
    fits: Callable[[Any], Any]  # whether a valuation of the quotes is within the tolerances

    def search(self, model: Model) -> Search:
        asked = model.fitting()
        optimiser = self.optimiser or _usual_optimiser(asked.damping)
        return Search(optimiser, self.max_steps, asked.least_gain)


_usual_optimiser = functools.cache(levenberg_marquardt)


class Procedure(abc.ABC):
    searches, smooths = True, False  # whether it takes an optimiser's settings, and a smoothness

    @abc.abstractmethod
    def solutions(self, model: Any, target: Target, settings: Settings) -> Solutions:
        """Yields ever better solutions, until there is nothing more to try."""

    @abc.abstractmethod
    def by_quote(self, fit: Fit, target: Target, by: Slopes) -> ByQuote:
        """Derivatives in the quotes, from those in a model that it has fitted and in the basis."""


class Bootstrap(Procedure):
    """Base correlations, one strike at a time, each of which reprices its quote."""

    searches = False

    def solutions(self, model: BaseCorrelation, target: Target, settings: Settings) -> Solutions:
        strips = find_strips(model, target.quotes, target.market)
        problem = target.problem(strips.surface(np.zeros(len(strips.rows)), "correlation"))
        correlations = solve_strips(problem, strips, target.market).correlations
        fitted = np.isin(np.arange(len(target.quotes.attach)), strips.rows)
        explain = functools.partial(_unreached, strips, correlations, target)
        surface = strips.surface(correlations)
        if is_tracing():  # it then needs its derivatives in the quotes and the market
            surface = strips.surface(differentiable(correlations, strips, target.problem(surface)))
        yield Solution(surface, np.zeros(0), fitted, explain, bootstrapped=True)

    def by_quote(self, fit: Any, target: Target, by: Slopes) -> ByQuote:
        strips = find_strips(fit.model, target.quotes, target.market)
        problem = target.problem(replace(fit.model, interpolation="correlation"))
        return of_bootstrap(problem, strips, index_rows(target.quotes), by)


class LeastSquares(Procedure):
    """All of a factor model's parameters together.

    Several starts are tried in the order of their losses.
    """

    def solutions(self, model: FactorModel, target: Target, settings: Settings) -> Solutions:
        quotes, market, fitted = target.quotes, target.market, targets_of(target.quotes).fitted
        horizon = longest(quotes.maturity, market.date, market.conventions)
        points = model.for_index(quotes.pool, market, horizon).starting_points(horizon)
        charts = [Chart.of(point).started_inside() for point in points]
        starts = library_for(charts).stack([chart.start() for chart in charts])
        misfit, search = target.misfit(QuoteMisfit, charts[0]), settings.search(model)
        if len(starts) > 1:
            losses = each(functools.partial(loss_at, misfit=stop_gradient(misfit)), starts)
            starts = take(starts, library_for(losses).argsort(losses))
        later = Restarts(lambda best: take(starts, best.descents), len(starts) - 1, _FRUITLESS)
        search = search._replace(restarts=later._replace(fits=settings.fits))
        for found, ended in minimise(misfit, starts[0], search):
            ending = Ending(misfit, found, search.max_steps)
            yield _solution(misfit.chart.at(found.free), ending, fitted, ended)

    def by_quote(self, fit: Fit, target: Target, by: Slopes) -> ByQuote:
        misfit = target.misfit(QuoteMisfit, Chart.of(fit.model))
        return of_least_squares(misfit, index_rows(target.quotes), by)


class Smoothed(Procedure):
    """A DIC's factor, under a penalty on its roughness that falls in stages."""

    smooths = True

    def solutions(self, model: Any, target: Target, settings: Settings) -> Solutions:
        """If a smoothness was given, only the last stage has a final solution."""
        fitted, history = targets_of(target.quotes).fitted, np.zeros(0)
        maturities = list(compress(target.quotes.maturity, fitted))
        chart = Chart.of(dic.starting_point(model, maturities, target.market))
        misfit, free = target.misfit(dic.FactorMisfit, chart, smoothness=0.0), chart.start()
        warm = model.values is not None and misfit.is_warm()
        for smoothness in (stages := dic.stages(settings.smoothness, warm)):
            misfit, search = replace(misfit, smoothness=smoothness), settings.search(model)
            if warm or smoothness != stages[-1]:
                search = search._replace(least_gain=_EXPLORING_GAIN)
            if smoothness == stages[-1]:
                search = search._replace(restarts=misfit.restarts(settings.fits))
            fall: Any = np.array(np.nan)
            for found, ended in minimise(misfit, free, search):
                found = found._replace(history=_joined(history, found.history))
                if final := ended and settings.smoothness in (None, smoothness):
                    model, fall = dic.finished(misfit.trial(found.free))
                else:
                    model = chart.at(found.free)
                ending = Ending(misfit, found, search.max_steps, f", at smoothness {smoothness:g}")
                solution = _solution(model, ending, fitted, final)
                yield solution._replace(fall=fall, smoothness=smoothness)
            free, history = found.free, found.history

    def by_quote(self, fit: Fit, target: Target, by: Slopes) -> ByQuote:
        misfit = target.misfit(dic.FactorMisfit, Chart.of(fit.model), smoothness=fit.smoothness)
        return of_least_squares(misfit, index_rows(target.quotes), by)


METHODS = {"bootstrap": Bootstrap(), "least-squares": LeastSquares(), "smoothed": Smoothed()}


def _solution(model: Model, ending: Ending, fitted: Any, final: bool) -> Solution:
    history, values = ending.found.history, ending.found.values
    solution = Solution(on_device(model), history, fitted, ending.lines, values, final)
    return solution._replace(is_short=lambda: ending.is_short)


def _joined(first: Any, second: Any) -> Any:
    """Two histories, with any NaN kept last."""
    xp = library_for((first, second))
    both = xp.concatenate([first, second])
    return both[xp.argsort(xp.isnan(both), stable=True)]


def by_quote(fit: Fit, by: Slopes) -> ByQuote:
    """Trades' slopes in the fit's own quotes, from those in its "model" and its index "basis"."""
    target = Target(fit.quotes, fit.market, fit.engine, fit.objective)
    return METHODS[fit.model.fitting().method].by_quote(fit, target, by)


def _unreached(strips: Strips, solved: Array, target: Target, missed: np.ndarray) -> list[str]:
    """For the lowest miss of each maturity, the quotes that some base correlation would fit."""
    (quotes, market, engine, _), lines = target, []
    for row in (row for rows in strips.strips for row in np.array(rows)[missed[rows]][:1]):
        trials: Any = (
            np.where(strips.rows == row, c, solved) for c in (MOST_FITTED_CORRELATION, 0)
        )
        ends = [unchecked_price(quotes.tranches, market, strips.surface(x), engine) for x in trials]
        tried = f"base correlations from 0 to {MOST_FITTED_CORRELATION}"
        lines.append(out_of_reach(quotes, row, ends, tried))
    return lines
