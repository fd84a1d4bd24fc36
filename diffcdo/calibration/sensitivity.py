"""How a fit moves with its quotes, by the implicit function theorem on the quotes' Jacobian.

A fit's unknowns x meet conditions F(x, b, q) = 0, given the index basis b and the quotes q. So

    dx/dq = -(dF/dx)^-1 (dF/dq + dF/db db/dq).

For the basis, and for base correlations, F is each quote's value. For a least-squares fit it is the
gradient of the loss. A quote moves in its upfront if it has one, and otherwise in its spread.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.calibration.base_correlation import Strips
from diffcdo.calibration.misfit import QuoteMisfit, by_free, sum_of_squares
from diffcdo.calibration.objectives import with_legs
from diffcdo.models.unconstrained import Free
from diffcdo.numerics.arrays import epsilon, is_real, library_for, on_host, replace
from diffcdo.numerics.programs import each, program
from diffcdo.pricing.jacobian import Slopes, Weights, jacobian, slopes_of_sum
from diffcdo.pricing.prices import expected_payoffs, priced
from diffcdo.pricing.problem import Problem
from diffcdo.products.valuation import Valuation

ByQuote = Float[Array, "trade quote"]
_FEW_VARIABLES = 32  # for which Jacobians cost less than compiling the gradient of their sum


class _Upfronts(NamedTuple):
    """The quotes' values, and the slopes of each one's fair upfront less its quoted one."""

    values: Valuation
    slopes: Slopes
    by_quote: Float[Array, "quote quote"]
    basis: Float[Array, "maturity quote"]  # db/dq, which keeps the index's own quotes fair

    @classmethod
    def of(cls, problem: Problem, index: np.ndarray) -> "_Upfronts":
        values, expected, _ = on_host(priced(problem))
        slopes = jacobian(problem, expected, Weights(pv=1 / values.outstanding))
        xp = library_for((slopes, problem.contract))
        by_quote = -xp.diag(xp.where(problem.contract.upfront != 0, 1, values.annuity))
        basis = xp.zeros((len(problem.curves.basis), len(index)))
        if index.any():
            basis = -xp.linalg.solve(slopes["basis"][index], by_quote[index])
        return cls(values, slopes, by_quote, basis)


def of_bootstrap(problem: Problem, strips: Strips, index: np.ndarray, by: Slopes) -> ByQuote:
    """For base correlations. `index` is true for each quote that is the index itself, and `by` has
    some trades' slopes in the "model" and the "basis"."""
    _, slopes, by_quote, basis = _Upfronts.of(problem, index)
    xp, rows = library_for((slopes, basis, by)), strips.rows
    by_step = xp.tensordot(slopes["model"].correlations[rows], strips.spreading)
    pushed = by_quote + slopes["basis"] @ basis if index.any() else by_quote
    steps = -xp.linalg.pinv(by_step) @ pushed[rows]
    through_model = xp.tensordot(by["model"].correlations, strips.spreading @ steps)
    return through_model + by["basis"] @ basis if index.any() else through_model


def of_least_squares(misfit: QuoteMisfit, index: np.ndarray, by: Slopes) -> ByQuote:
    """For a minimum at the start of the misfit's chart. There dF/dx is the Hessian H + C.

    H is that of the loss for values that are linear in the model and the basis. A fit that leaves
    residuals adds C, the values' curvature, weighted by the loss's slope in each. C comes from
    differences of the Jacobian, in one variable at a time.
    """
    problem, free = misfit.problem, misfit.chart.start()
    values, upfronts, _, basis = _Upfronts.of(problem, index)
    annuities = jacobian(problem, expected_payoffs(problem), Weights(annuity=1.0))
    inputs, size = ("model", "basis")[: 1 + index.any()], len(free)
    slopes = [{name: leg[name] for name in inputs} for leg in (upfronts, annuities)]
    hessian, pushes = on_host(_linear_conditions(misfit, free, values, slopes, basis))
    misses = on_host(misfit.misses(values, problem.contract.upfront))
    weights = Weights(*(2 * misses * x for x in misfit.miss_slopes(values)))
    slopes_by = slopes_of_sum if size > _FEW_VARIABLES else jacobian

    def gradient(step: Free) -> Any:
        trial = misfit.trial(free + step)
        found = slopes_by(trial, expected_payoffs(trial), weights, ("model", "basis"))
        # The chart's own curvature is in H, so its slopes are held.
        by_model, by_basis = on_host((by_free(misfit.chart, free, found["model"]), found["basis"]))
        return library_for(by_model).append(by_model.sum(0), by_basis.sum(0))

    bump = epsilon() ** 0.42
    gradients = each(gradient, bump * np.eye(size + 1, size))  # the last is at the minimum
    curvature = (gradients[:-1] - gradients[-1:]) / bump
    hessian, pushes = hessian + curvature[:, :size], pushes + curvature[:, size:] @ basis
    # A direction that the quotes do not fix is left alone.
    pinv = library_for(hessian).linalg.pinv
    inverse = pinv((hessian + hessian.T) / 2, epsilon() ** 0.6, hermitian=True)
    through_model = -on_host(by_free(misfit.chart, free, by["model"])) @ inverse @ pushes
    return through_model + by["basis"] @ basis if index.any() else through_model


@program
@jax.default_matmul_precision("highest")
def _linear_conditions(
    misfit: QuoteMisfit, free: Free, values: Valuation, slopes: list[Slopes], basis: Array
) -> tuple[Array, Array]:
    """H, and dF/dq + dF/db db/dq, for upfronts and annuities that are linear with these slopes."""
    terms, curves = misfit.problem.contract, misfit.problem.curves

    def parameters(x: Free) -> Any:
        return eqx.filter(misfit.chart.at(x), is_real)

    def loss(x: Free, bumps: Float[Array, " quote"]) -> Array:
        factors = curves.basis + basis @ bumps if "basis" in slopes[0] else curves.basis
        now, start = {"model": parameters(x), "basis": factors}, {"model": parameters(free)}
        moves = jax.tree.map(jnp.subtract, now, start | {"basis": curves.basis})
        upfront, annuity = (_along(by, {name: moves[name] for name in by}) for by in slopes)
        running = bumps * (terms.upfront == 0)
        annuity += values.annuity
        upfront += values.upfront - running * annuity
        moved = with_legs(values, upfront, annuity, terms.coupon + running)
        misses = misfit.misses(moved, terms.upfront + bumps - running)
        problem = replace(misfit.problem, curves=curves._replace(basis=factors))
        errors = replace(misfit, problem=problem).with_penalties(x, misses)
        return sum_of_squares(errors, misfit.one_sided)

    return jax.jacfwd(jax.grad(loss), (0, 1))(free, jnp.zeros(basis.shape[1]))


def _along(slopes: Any, moves: Any) -> Float[Array, " quote"]:
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(moves), strict=True)
    return jnp.asarray(sum(jnp.tensordot(by, x, x.ndim) for by, x in pairs))
