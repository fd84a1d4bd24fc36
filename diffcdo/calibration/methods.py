"""Each way of searching for a model. A model names its own, in its `fitting`."""

import abc
import functools
from collections.abc import Iterator
from itertools import compress
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array

from diffcdo.calibration import dic
from diffcdo.calibration.base_correlation import Strips, differentiable, find_strips, solve_strips
from diffcdo.calibration.driver import Minimum, joined, minimise
from diffcdo.calibration.fit import Fit, Solution
from diffcdo.calibration.misfit import QuoteMisfit
from diffcdo.calibration.objectives import out_of_reach, targets_of
from diffcdo.calibration.optimisers import Optimiser
from diffcdo.calibration.sensitivity import ByQuote, of_bootstrap, of_least_squares
from diffcdo.checks import InputError, concrete
from diffcdo.choices import Objective
from diffcdo.engines.base import Engine
from diffcdo.engines.choice import steering_engine
from diffcdo.market.dates import longest
from diffcdo.market.market import Market
from diffcdo.models.base import Model
from diffcdo.models.base_correlation.model import BaseCorrelation
from diffcdo.models.copulas.gaussian import MOST_FITTED_CORRELATION
from diffcdo.models.factor import FactorModel
from diffcdo.models.unconstrained import Chart
from diffcdo.numerics.arrays import chosen, library_for, on_device, replace
from diffcdo.numerics.programs import is_tracing
from diffcdo.pricing.preparation import prepare
from diffcdo.pricing.prices import unchecked_price
from diffcdo.pricing.problem import Problem
from diffcdo.products.quotes import index_rows

Solutions = Iterator[Solution]
AMisfit = TypeVar("AMisfit", bound=QuoteMisfit)


class Target(NamedTuple):
    """What is fitted to, how it is priced, and how a miss is measured."""

    quotes: Any
    market: Market
    engine: Engine
    objective: Objective | None

    def problem(self, model: Model) -> Problem:
        return prepare(self.quotes.tranches, self.market, model, self.engine)

    def misfit(self, kind: type[AMisfit], chart: Chart, **more: Any) -> AMisfit:
        start = chart.template
        steering = self._replace(engine=steering_engine(self.engine)).problem(start).engine
        fields = (targets_of(self.quotes), chart, steering)
        return kind.of(self.problem(start), *fields, objective=self.objective, **more)


class Search(NamedTuple):
    optimiser: Optimiser
    max_steps: int
    smoothness: float | None


class Procedure(abc.ABC):
    searches, smooths = True, False  # whether it takes an optimiser's settings, and a smoothness

    @abc.abstractmethod
    def solutions(self, model: Any, target: Target, search: Search) -> Solutions:
        """Yields ever better solutions, until there is nothing more to try."""

    @abc.abstractmethod
    def by_quote(self, fit: Fit, target: Target) -> ByQuote:
        """The derivatives of a model that it has fitted, and of the index basis."""


class Bootstrap(Procedure):
    """Base correlations, one strike at a time, each of which reprices its quote."""

    searches = False

    def solutions(self, model: BaseCorrelation, target: Target, search: Search) -> Solutions:
        strips = find_strips(model, target.quotes, target.market)
        problem = target.problem(strips.surface(np.zeros(len(strips.rows)), "correlation"))
        correlations = solve_strips(problem, strips, target.market).correlations
        fitted = np.isin(np.arange(len(target.quotes.attach)), strips.rows)
        explain = functools.partial(_unreached, strips, correlations, target)
        surface = strips.surface(correlations)
        if is_tracing():  # it then needs its derivatives in the quotes and the market
            surface = strips.surface(differentiable(correlations, strips, target.problem(surface)))
        yield Solution(surface, np.zeros(0), True, fitted, explain, bootstrapped=True)

    def by_quote(self, fit: Any, target: Target) -> ByQuote:
        strips = find_strips(fit.model, target.quotes, target.market)
        problem = target.problem(replace(fit.model, interpolation="correlation"))
        return of_bootstrap(problem, strips, index_rows(target.quotes))


class LeastSquares(Procedure):
    """All of a factor model's parameters together, from each of its starting points in turn. If the
    model asks for a trial, each gets only so many steps, and the best then goes on alone."""

    def solutions(self, model: FactorModel, target: Target, search: Search) -> Solutions:
        quotes, market, fitted = target.quotes, target.market, targets_of(target.quotes).fitted
        horizon = longest(quotes.maturity, market.date, market.conventions)
        starts = model.for_index(quotes.pool, market, horizon).starting_points(horizon)
        tried = f", in the best of {len(starts)} searches" if len(starts) > 1 else ""
        trial = model.fitting().trial_steps if len(starts) > 1 else None
        first_steps = min(trial or search.max_steps, search.max_steps)
        rest = search.max_steps - first_steps

        def descent(chart: Chart, steps: int) -> Iterator[tuple[tuple[Minimum, Any], bool]]:
            misfit = target.misfit(QuoteMisfit, chart)
            for found, ended in minimise(misfit, chart.start(), search.optimiser, steps):
                yield (found, chart.at(found.free)), ended

        def solution(found: Minimum, reached: Any, final: bool) -> Solution:
            reached = on_device(reached)
            explain = functools.partial(_ending, found, search, tried, chart, reached)
            return _solution(reached, found, fitted, explain, final)

        earlier: Any = None
        for chart in (Chart.of(start).started_inside() for start in starts):
            for best, ended in descent(chart, first_steps):
                if earlier is not None:
                    beaten = library_for(best).nan_to_num(best[0].loss, nan=np.inf)
                    best = chosen(earlier[0].loss <= beaten, earlier, best)
                yield solution(*best, ended and not rest)
            earlier = best
        if rest:
            for (found, reached), ended in descent(replace(chart, template=earlier[1]), rest):
                history = joined(earlier[0].history, found.history)
                yield solution(found._replace(history=history), reached, ended)

    def by_quote(self, fit: Fit, target: Target) -> ByQuote:
        misfit = target.misfit(QuoteMisfit, Chart.of(fit.model))
        return of_least_squares(misfit, index_rows(target.quotes))


class Smoothed(Procedure):
    """A DIC's factor, under a penalty on its roughness that falls in stages."""

    smooths = True

    def solutions(self, model: Any, target: Target, search: Search) -> Solutions:
        """If a smoothness was given, only the last stage has a final solution."""
        fitted, history = targets_of(target.quotes).fitted, np.zeros(0)
        maturities = list(compress(target.quotes.maturity, fitted))
        chart = Chart.of(dic.starting_point(model, maturities, target.market))
        misfit, free = target.misfit(dic.FactorMisfit, chart, smoothness=0.0), chart.start()
        warm = model.values is not None and misfit.is_warm()
        for smoothness in (stages := dic.stages(search.smoothness, warm)):
            thorough = smoothness == stages[-1] and not warm
            misfit = replace(misfit, smoothness=smoothness, thorough=np.bool_(thorough))
            tried = f", at smoothness {smoothness:g}"
            fall: Any = np.array(np.nan)
            for found, ended in minimise(misfit, free, search.optimiser, search.max_steps):
                found = found._replace(history=library_for(found).append(history, found.history))
                if final := ended and search.smoothness in (None, smoothness):
                    model, fall = dic.finished(misfit.trial(found.free))
                else:
                    model = chart.at(found.free)
                model = on_device(model)
                explain = functools.partial(_ending, found, search, tried, chart, model)
                solution = _solution(model, found, fitted, explain, final)
                yield solution._replace(fall=fall, smoothness=smoothness)
            free, history = found.free, found.history

    def by_quote(self, fit: Fit, target: Target) -> ByQuote:
        misfit = target.misfit(dic.FactorMisfit, Chart.of(fit.model), smoothness=fit.smoothness)
        return of_least_squares(misfit, index_rows(target.quotes))


METHODS = {"bootstrap": Bootstrap(), "least-squares": LeastSquares(), "smoothed": Smoothed()}


def _solution(model: Model, found: Minimum, fitted: Any, explain: Any, final: bool) -> Solution:
    return Solution(model, found.history, found.settled, fitted, explain, found.values, final)


def _ending(
    found: Minimum, search: Search, tried: str, chart: Chart, model: Model, missed: np.ndarray
) -> list[str]:
    lines = [f"the optimiser used all its {search.max_steps} steps{tried}"]
    if found.settled:
        lines = [f"the optimiser could get no lower{tried}, so more steps would not help"]
    if edges := chart.on_bounds(model):
        more = f" and {len(edges) - 6} more" if edges[6:] else ""
        lines.append(f"these ended on a bound: {', '.join(edges[:6])}{more}")
    return lines


def by_quote(fit: Fit) -> ByQuote:
    """How the fit's model and index basis move with its own quotes, with no new search."""
    if concrete(fit._settled) == 0:
        raise InputError("this fit ran out of steps short of a minimum: calibrate with more")
    target = Target(fit.quotes, fit.market, fit.engine, fit.objective)
    return METHODS[fit.model.fitting().method].by_quote(fit, target)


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
