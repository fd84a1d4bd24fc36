"""A factor model's parameters, fitted to all the quotes together."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from diffcdo.calibration.dic import fit_factor
from diffcdo.calibration.driver import Minimum, minimise
from diffcdo.calibration.gauss_newton import LEVENBERG_MARQUARDT
from diffcdo.calibration.objectives import Objective, Targets, quote_errors
from diffcdo.models.base import FactorModel
from diffcdo.models.conditional_survival import ConditionalSurvival
from diffcdo.models.dic import DefaultIndicatorCopula
from diffcdo.models.elliptical import Elliptical
from diffcdo.models.gaussian import GaussianCopula
from diffcdo.problem import Problem

_LBFGS = optax.lbfgs()


def default_search(model: FactorModel) -> tuple[optax.GradientTransformation, int]:
    """An optimiser, and the most steps that it takes.

    Where there are a few parameters, their valleys are long and narrow. For Conditional Survival, a
    step that uses the Jacobian does the work of about seven of L-BFGS.
    """
    if isinstance(model, Elliptical):
        by_name = model.loadings is not None or model.components is not None
        if by_name or isinstance(model, GaussianCopula):
            return _LBFGS, 100
    return LEVENBERG_MARQUARDT, 30 if isinstance(model, ConditionalSurvival) else 40


class Search(NamedTuple):
    objective: Objective | None
    optimizer: optax.GradientTransformation
    max_steps: int
    smoothness: float | None


def fit_parameters(problem: Problem, targets: Targets, search: Search) -> Minimum:
    """Minimises the objective, from the problem's own model."""
    capacity = 128 * math.ceil(search.max_steps / 128)  # so that a new limit seldom compiles again
    settings = (search.max_steps, search.objective, search.optimizer, capacity)
    if isinstance(problem.model, DefaultIndicatorCopula):
        return fit_factor(problem, targets, search.smoothness, *settings)
    return _fit(problem, targets, *settings)


@functools.partial(jax.jit, static_argnames=("objective", "optimizer", "capacity"))
def _fit(
    problem: Problem,
    targets: Targets,
    max_steps: int,
    objective: Objective | None,
    optimizer: optax.GradientTransformation,
    capacity: int,
) -> Minimum:
    problem = problem.flattened()
    start = problem.model
    assert isinstance(start, FactorModel)

    def errors(model: FactorModel, args: Any) -> Array:
        return quote_errors(objective, args[0].replace(model=model), args[1])

    lower, upper = (
        eqx.tree_at(lambda m: m.recovery, end, start.recovery) if start.recovery else end
        for end in start.bounds()
    )
    return minimise(
        errors, start, (lower, upper), (problem, targets), optimizer, max_steps, capacity
    )


def best_so_far(minima: Iterator[Minimum]) -> Iterator[Minimum]:
    """After each search, the lowest minimum yet."""
    best = None
    for minimum in minima:
        if best is not None:
            keep = jnp.nanmin(best.history) <= jnp.nan_to_num(
                jnp.nanmin(minimum.history), nan=jnp.inf
            )
            minimum = jax.tree.map(functools.partial(jnp.where, keep), best, minimum)
        best = minimum
        yield best
