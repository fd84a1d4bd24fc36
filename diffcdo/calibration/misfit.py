"""What a search minimises: a sum of squares of errors, in unconstrained variables."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.calibration.objectives import Targets, price_errors
from diffcdo.choices import Objective
from diffcdo.core.payoff import Dates, Expected
from diffcdo.models.unconstrained import Chart, Free
from diffcdo.numerics.arrays import BASIS_POINT, einsum, library_for, replace
from diffcdo.numerics.programs import program
from diffcdo.pricing.prices import expected_payoffs, priced
from diffcdo.pricing.problem import Problem

Errors = Float[Array, " error"]
Jacobian = Float[Array, "error free"]
_FEW_VARIABLES = 16  # for which forward mode is as fast as reverse, and sooner compiled
_FEWEST_NAMES = 32
_THINNING = 7  # premium periods for each date of the coarse grid


class Point(NamedTuple):
    errors: Errors
    values: Any = None  # the quotes' `Valuation`, if that was found on the way


class Misfit(eqx.Module):
    """Its methods call compiled programs, from the host or within a trace."""

    first_damping: ClassVar[float] = 0.01  # as a share of the greatest curvature

    @abc.abstractmethod
    def at(self, free: Free) -> Point: ...

    def jacobian(self, free: Free) -> Jacobian:
        return jax.jacfwd(lambda x: self.at(x).errors)(free)

    def coarse_errors(self, free: Free) -> Errors:
        """Errors that are cheaper than those `at` the point, and have nearly the same slopes."""
        return self.at(free).errors

    def by_differences(self, free: Free) -> bool:
        """Whether a search should take differences, and spare the compiling of the `jacobian`."""
        return False

    def least_gain(self) -> Any:
        """The share of the loss that a Gauss-Newton step must gain, to count as a move."""
        return 0.0

    @property
    def one_sided(self) -> int:
        """How many of the first errors count only while they are above 0."""
        return 0

    def loss(self, errors: Errors) -> Any:
        return (counted(errors, self.one_sided) ** 2).sum()


def loss_at(free: Free, misfit: Misfit) -> Array:
    return misfit.loss(misfit.at(free).errors)


def counted(errors: Any, one_sided: int) -> Any:
    idle = (np.indices(errors.shape)[-1] < one_sided) & (errors < 0)
    return library_for(errors).where(idle, 0, errors)


class QuoteMisfit(Misfit):
    """The errors of a factor model. They come from the program of `price`, on the given engine."""

    problem: Problem
    targets: Targets
    chart: Chart
    steering: Any  # the engine for the Jacobian
    thinned: Dates  # those of the `coarse_errors`
    filling: Float[Any, "date date"]  # interpolates from those to all the dates
    objective: Objective | None = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem, *fields: Any, **more: Any) -> Self:
        """The `fields` are those from `targets` to `steering`."""
        thinned, times = problem.payoff.dates.thinned(_THINNING), problem.payoff.dates.times
        kept, filling = np.unique(thinned.slots), np.zeros((len(times), len(times)))
        for date in kept:
            filling[date] = np.interp(times, np.r_[0, times[kept]], np.r_[0, kept == date])
        return cls(problem, *fields, thinned=thinned, filling=filling, **more)  # type: ignore[misc]

    def at(self, free: Free) -> Point:
        trial = self.trial(free)
        if self.targets.losses is not None:
            return Point(self.with_penalties(free, _errors(trial, self.targets, objective=None)))
        values = priced(trial).values
        terms = (trial.contract.upfront, self.targets)
        misses = price_errors(values, *terms, objective=self.objective)
        return Point(self.with_penalties(free, misses), values)

    def with_penalties(self, free: Free, misses: Errors) -> Errors:
        """All the errors, given those of the quotes."""
        return misses

    def coarse_errors(self, free: Free) -> Errors:
        """From the expected losses at a few of the dates."""
        if self.targets.losses is not None:
            return self.at(free).errors
        trial = self.trial(free)
        thinned = trial.with_payoff(replace(trial.payoff, dates=self.thinned))
        return _filled_in(self, expected_payoffs(thinned))

    def by_differences(self, free: Free) -> bool:
        real_pool = len(self.problem.contract.rows) >= _FEWEST_NAMES
        return real_pool and len(free) <= _FEW_VARIABLES and jax.config.read("jax_enable_x64")

    def trial(self, free: Free) -> Problem:
        return self.problem.with_model(self.chart.at(free))

    def steered(self, free: Free) -> Errors:
        """The quotes' errors on the `steering` engine."""
        trial = replace(self.trial(free), engine=self.steering)
        return _errors(trial, self.targets, objective=self.objective)

    @program
    def jacobian(self, free: Free) -> Jacobian:
        few = len(free) <= max(_FEW_VARIABLES, len(self.targets.fitted))
        return (jax.jacfwd if few else jax.jacrev)(self.steered)(free)


@program
def _filled_in(misfit: QuoteMisfit, expected: Expected) -> Errors:
    contract, curves = misfit.problem.contract, misfit.problem.curves
    expected = einsum("std,de->ste", expected, misfit.filling)
    values = contract.value(expected, curves)
    return price_errors(values, contract.upfront, misfit.targets, objective=misfit.objective)


@program
def _errors(problem: Problem, targets: Targets, *, objective: Objective | None) -> Errors:
    if targets.losses is not None:
        # In basis points, such that their squares add up to the mean square.
        misses = targets.fitted * (problem.final_losses() - targets.losses)
        return misses / BASIS_POINT / jnp.sqrt(targets.fitted.sum())
    return price_errors(problem.value(), problem.contract.upfront, targets, objective=objective)
