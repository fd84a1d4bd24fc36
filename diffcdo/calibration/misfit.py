"""What a search minimises: a sum of squares of errors, in unconstrained variables."""

import abc
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from diffcdo.calibration.objectives import Targets, error_slopes, price_errors
from diffcdo.choices import Objective
from diffcdo.models.unconstrained import Chart, Free
from diffcdo.numerics.arrays import chosen, is_real, library_for, on_host, replace
from diffcdo.numerics.programs import program
from diffcdo.pricing.jacobian import Thinning, Weights, jacobian
from diffcdo.pricing.prices import priced
from diffcdo.pricing.problem import Problem
from diffcdo.products.valuation import Valuation

Errors = Float[Array, " error"]
Jacobian = Float[Array, "error free"]
_THINNING = 4  # premium periods for each date of a rough Jacobian


class Point(NamedTuple):
    errors: Errors
    values: Any = None  # the quotes' `Valuation`
    expected: Any = None  # the payoffs that those follow from


class Misfit(eqx.Module):
    """Its methods call compiled programs, from the host or within a trace."""

    @abc.abstractmethod
    def at(self, free: Free) -> Point: ...

    @program
    def jacobian(self, free: Free, point: Point, rough: Any = False) -> Jacobian:
        """At a point that it has given. A `rough` one may be approximate, to save time."""
        return jax.jacfwd(lambda x: self.at(x).errors)(free)

    @property
    def one_sided(self) -> int:
        """How many of the first errors count only while they are above 0."""
        return 0


def counted(errors: Any, one_sided: int) -> Any:
    idle = (np.indices(errors.shape)[-1] < one_sided) & (errors < 0)
    return library_for(errors).where(idle, 0, errors)


def sum_of_squares(errors: Any, one_sided: int) -> Any:
    return (counted(errors, one_sided) ** 2).sum(-1)


def loss_at(free: Free, misfit: Misfit) -> Any:
    return sum_of_squares(on_host(misfit.at(free).errors), misfit.one_sided)


class QuoteMisfit(Misfit):
    """The errors of a factor model, and their Jacobian, from the two programs that Greeks use."""

    problem: Problem
    targets: Targets
    chart: Chart
    thinnings: tuple[Thinning, Thinning]  # for a rough Jacobian, and for the true one
    objective: Objective | None = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem, targets: Targets, chart: Chart, **more: Any) -> Self:
        dates = problem.payoff.dates
        if targets.losses is not None:  # which need no date but the maturities
            dates = dates.thinned(len(dates.times))
            problem = problem.with_payoff(replace(problem.payoff, dates=dates))
        whole = Thinning(dates.times, dates.slots, np.eye(len(dates.times)))
        rough = Thinning.of(dates, _THINNING) if targets.losses is None else whole
        return cls(problem, targets, chart, (rough, whole), **more)

    def trial(self, free: Free) -> Problem:
        return self.problem.with_model(self.chart.at(on_host(free)))

    def at(self, free: Free) -> Point:
        values, expected, _ = priced(self.trial(free))
        misses = self.misses(values, self.problem.contract.upfront)
        return Point(self.with_penalties(free, misses), values, expected)

    def misses(self, values: Valuation, upfront: Array) -> Errors:
        """The quotes' errors."""
        return price_errors(values, upfront, self.targets, objective=self.objective)

    def miss_slopes(self, values: Valuation) -> Weights:
        """Those of each quote's error, in its own valuation."""
        terms = (self.problem.contract.upfront, self.problem.contract.coupon, self.targets)
        return on_host(error_slopes(values, *terms, objective=self.objective))

    def jacobian(self, free: Free, point: Point, rough: Any = False) -> Jacobian:
        weights, thinning = self.miss_slopes(point.values), chosen(rough, *self.thinnings)
        slopes = jacobian(self.trial(free), point.expected, weights, ("model",), thinning)
        return self.penalised_slopes(free, by_free(self.chart, free, slopes["model"]))

    def with_penalties(self, free: Free, misses: Errors) -> Errors:
        """All the errors, given those of the quotes."""
        return misses

    def penalised_slopes(self, free: Free, slopes: Jacobian) -> Jacobian:
        """The Jacobian of all the errors, given that of the quotes'."""
        return slopes


@program
def by_free(chart: Any, free: Free, by_model: Any) -> Jacobian:
    """A Jacobian in a model's arrays, as one in the chart's variables."""
    _, pull_back = jax.vjp(lambda x: jax.tree.leaves(eqx.filter(chart.at(x), is_real)), free)
    return jax.vmap(pull_back)(jax.tree.leaves(by_model))[0]
