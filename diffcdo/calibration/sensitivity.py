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
from diffcdo.calibration.misfit import QuoteMisfit
from diffcdo.calibration.objectives import price_errors
from diffcdo.models.unconstrained import Free
from diffcdo.numerics.arrays import epsilon, is_real, library_for, on_host, replace
from diffcdo.numerics.programs import each, program
from diffcdo.pricing.jacobian import Slopes, Weights, jacobian
from diffcdo.pricing.prices import expected_payoffs, priced
from diffcdo.pricing.problem import Problem
from diffcdo.products.valuation import Valuation


class ByQuote(NamedTuple):
    """Derivatives with a last axis of quotes."""

    model: Any  # laid out as its arrays are
    basis: Float[Array, "maturity quote"]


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


def of_bootstrap(problem: Problem, strips: Strips, index: np.ndarray) -> ByQuote:
    """For base correlations. `index` is true for each quote that is the index itself."""
    _, slopes, by_quote, basis = _Upfronts.of(problem, index)
    xp, rows = library_for((slopes, basis)), strips.rows
    by_step = xp.tensordot(slopes["model"].correlations[rows], strips.spreading)
    pushed = by_quote + slopes["basis"] @ basis if index.any() else by_quote
    steps = -xp.linalg.pinv(by_step) @ pushed[rows]
    still = eqx.filter(strips.kind, is_real)
    still = jax.tree.map(lambda x: np.zeros((*np.shape(x), len(index))), still)
    return ByQuote(replace(still, correlations=strips.spreading @ steps), basis)


def of_least_squares(misfit: QuoteMisfit, index: np.ndarray) -> ByQuote:
    """For a minimum at the start of the misfit's chart.

    The loss's Hessian is exact for values that are linear in the model and the basis. A fit that
    leaves residuals adds their curvature, weighted by the loss's slope in each value. That comes
    from differences of the Jacobian.
    """
    problem, free = misfit.problem, misfit.chart.start()
    values, upfronts, _, basis = _Upfronts.of(problem, index)
    annuities = jacobian(problem, expected_payoffs(problem), Weights(annuity=1.0))
    by_upfront, by_annuity = on_host(_loss_slopes(misfit, values))
    weights, bump = Weights(by_upfront / values.outstanding, by_annuity), epsilon() ** 0.42

    def gradient(step: Any) -> Any:
        moves, trial = bump * step, misfit.trial(free + bump * step[: len(free)])
        if index.any():
            factors = on_host(trial.curves.basis) + moves[len(free) :]
            trial = replace(trial, curves=trial.curves._replace(basis=factors))
        by_model = jacobian(trial, expected_payoffs(trial), weights)["model"]
        return jax.tree.map(lambda x: x.sum(0), by_model)

    size = len(free) + int(index.sum())
    nearby = each(gradient, np.eye(size + 1, size, -1))
    curvature = jax.tree.map(lambda x: (x[1:] - x[:1]) / bump, nearby)
    slopes = [
        {x: by[x] for x in ("model", "basis")[: 1 + index.any()]} for by in (upfronts, annuities)
    ]
    return ByQuote(_stationary(misfit, free, values, slopes, curvature, basis), basis)


def _moved(values: Valuation, upfront: Array, annuity: Array, coupon: Array) -> Valuation:
    return replace(values, upfront=upfront, annuity=annuity, par_spread=coupon + upfront / annuity)


@program
def _loss_slopes(misfit: QuoteMisfit, values: Valuation) -> tuple[Array, Array]:
    """In each quote's fair upfront and annuity."""
    terms = misfit.problem.contract

    def loss(upfront: Array, annuity: Array) -> Array:
        moved = _moved(values, upfront, annuity, terms.coupon)
        errors = price_errors(moved, terms.upfront, misfit.targets, objective=misfit.objective)
        return (errors**2).sum()

    return jax.grad(loss, (0, 1))(values.upfront, values.annuity)


@program
@jax.default_matmul_precision("highest")
def _stationary(
    misfit: QuoteMisfit,
    free: Free,
    values: Valuation,
    slopes: list[Slopes],
    curvature: Any,
    basis: Array,
) -> Any:
    """The model's derivatives in the quotes. A direction that they do not fix is left alone."""
    terms, curves, count = misfit.problem.contract, misfit.problem.curves, len(free)

    def parameters(x: Free) -> Any:
        return eqx.filter(misfit.chart.at(x), is_real)

    def loss(x: Free, bumps: Float[Array, " quote"]) -> Array:
        factors = curves.basis + basis @ bumps if "basis" in slopes[0] else curves.basis
        now, start = {"model": parameters(x), "basis": factors}, {"model": parameters(free)}
        moves = jax.tree.map(jnp.subtract, now, start | {"basis": curves.basis})
        upfront, annuity = (_along(by, {name: moves[name] for name in by}) for by in slopes)
        running = bumps * (terms.upfront == 0)
        annuity += values.annuity
        moved = _moved(
            values, values.upfront + upfront - running * annuity, annuity, terms.coupon + running
        )
        quoted = terms.upfront + bumps - running
        misses = price_errors(moved, quoted, misfit.targets, objective=misfit.objective)
        problem = replace(misfit.problem, curves=curves._replace(basis=factors))
        return misfit.loss(replace(misfit, problem=problem).with_penalties(x, misses))

    by_free, by_quote = jax.jacfwd(jax.grad(loss), (0, 1))(free, jnp.zeros(basis.shape[1]))
    (curved,) = jax.vmap(jax.vjp(parameters, free)[1])(curvature)
    by_free += (curved[:count] + curved[:count].T) / 2
    if "basis" in slopes[0]:
        by_quote += curved[count:].T @ basis
    moves = -jnp.linalg.pinv(by_free, rtol=epsilon() ** 0.6) @ by_quote
    return jax.vmap(lambda move: jax.jvp(parameters, (free,), (move,))[1], 1, -1)(moves)


def _along(slopes: Any, moves: Any) -> Float[Array, " quote"]:
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(moves), strict=True)
    return jnp.asarray(sum(jnp.tensordot(by, x, x.ndim) for by, x in pairs))
