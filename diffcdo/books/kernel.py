"""The compiled work on a chunk of trades, and on what chunks share."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffcdo.engines.base import Engine
from diffcdo.engines.monte_carlo import MonteCarlo
from diffcdo.greeks.parameters import correlations_of
from diffcdo.greeks.spreads import cs01_of, in_parts
from diffcdo.market.curves import Curves
from diffcdo.numerics.arrays import einsum, promote
from diffcdo.numerics.control import when
from diffcdo.numerics.devices import on_each_device
from diffcdo.numerics.programs import program
from diffcdo.pricing.prices import standard_error, value
from diffcdo.pricing.valuation import Valuation
from diffcdo.problem import Problem


class Common(NamedTuple):
    """The parts of their problems that a chunk's trades have in common."""

    curves: Curves
    model: Any
    engine: Engine
    hazard_slopes: Float[Array, "name tenor tenor"] | None  # None if no risk is wanted


class Solved(NamedTuple):
    """`FactorModel.solve_names` for a whole market, with its slopes if risk is wanted."""

    values: Float[Array, "name ..."]
    by_hazard: Float[Array, "name tenor value"] | None = None
    by_correlation: Float[Array, "name value"] | None = None


class Figures(NamedTuple):
    values: Valuation
    cs01: Float[Array, "*trade name tenor"] | None = None
    correlation: Float[Array, "*trade"] | None = None
    cs01_standard_error: Float[Array, "*trade name"] | None = None


@program
def solve_names(problem: Problem, *, risk: bool) -> Solved:
    """For a problem with a row for each of the market's names."""
    problem = promote(problem)

    def solved(hazards: Array, shift: Array) -> Any:
        moved = _moved(problem, hazards, shift)
        return moved.factor_model.solve_names(moved.graded(moved.marginals(moved.plan.times)))

    hazards, still = problem.curves.hazards, jnp.zeros(())
    if not risk:
        return Solved(solved(hazards, still))
    # Each name's row depends on its own curve alone, so one derivative serves all the names.
    by_hazard, values = jax.jacfwd(
        lambda moves: (solved(hazards + moves[None], still),) * 2, has_aux=True
    )(jnp.zeros(hazards.shape[1]))
    by_hazard = jnp.moveaxis(by_hazard, -1, 1).reshape(*hazards.shape, -1)
    by_correlation = jax.jacfwd(functools.partial(solved, hazards))(still)
    return Solved(values, by_hazard, by_correlation.reshape(len(hazards), -1))


@program
def chunk_figures(
    trades: Problem,
    live: Bool[Array, " trade"],
    common: Common,
    solved: Solved | None,
    *,
    mesh: Any,
) -> Figures:
    """For problems that are stacked, and lack their common parts. Only the `live` ones are run.

    The mesh is None under a `jax.set_mesh`.
    """

    def own_share(share: tuple[Problem, Array], shared: tuple[Common, Solved | None]) -> Figures:
        (curves, model, engine, hazard_slopes), solved = shared

        def one(item: tuple[Problem, Array]) -> Figures:
            problem = item[0].replace(curves=curves, model=model, engine=engine)
            return when(item[1], lambda: _figures(problem, hazard_slopes, solved))

        return jax.lax.map(one, share)

    mesh = jax.sharding.get_abstract_mesh() if mesh is None else mesh
    return on_each_device(own_share, *promote(((trades, live), (common, solved))), mesh)


def _figures(problem: Problem, hazard_slopes: Array | None, solved: Solved | None) -> Figures:
    if solved is not None:
        problem = problem.replace(solved=solved.values[problem.plan.rows])
    if hazard_slopes is None:
        return Figures(jax.tree.map(jnp.squeeze, value(problem)))
    if not isinstance(problem.engine, MonteCarlo):
        return _with_risk(problem, hazard_slopes, solved)
    cs01, correlation = in_parts(lambda part: _with_risk(part, hazard_slopes, solved)[1:3], problem)
    values = jax.tree.map(jnp.squeeze, value(problem))
    return Figures(values, cs01.mean(0), correlation.mean(0), standard_error(cs01.sum(2)))


def _with_risk(problem: Problem, hazard_slopes: Array, solved: Solved | None) -> Figures:
    def pv(hazards: Array, shift: Array, own: Array | None) -> tuple[Array, Valuation]:
        values = jax.tree.map(
            jnp.squeeze, value(_moved(problem, hazards, shift).replace(solved=own))
        )
        return values.pv, values

    (by_hazard, by_correlation, by_own), values = jax.grad(pv, (0, 1, 2), has_aux=True)(
        problem.curves.hazards, jnp.zeros(()), problem.solved
    )
    if solved is not None:
        assert solved.by_hazard is not None
        assert solved.by_correlation is not None
        rows, by_own = problem.plan.rows, by_own.reshape(len(by_own), -1)
        by_hazard = by_hazard.at[rows].add(einsum("nkx,nx->nk", solved.by_hazard[rows], by_own))
        by_correlation += einsum("nx,nx", solved.by_correlation[rows], by_own)
    return Figures(values, cs01_of(by_hazard, hazard_slopes), by_correlation)


def _moved(problem: Problem, hazards: Array, shift: Array) -> Problem:
    """With these hazards, and with every correlation of its model shifted."""
    model = problem.model
    if correlations_of(model):
        model = eqx.tree_at(correlations_of, model, replace_fn=lambda x: x + shift)
    return problem.replace(curves=problem.curves._replace(hazards=hazards), model=model)
