"""The compiled work on a chunk of trades, and on what chunks share."""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffcdo.engines.base import Engine
from diffcdo.greeks.quotes import cs01_of
from diffcdo.market.curves import Curves
from diffcdo.numerics.arrays import einsum, take
from diffcdo.numerics.devices import on_each_device
from diffcdo.numerics.loops import map_where
from diffcdo.numerics.modules import replace
from diffcdo.numerics.programs import program
from diffcdo.pricing.problem import Problem
from diffcdo.products.valuation import Valuation

_PvAndValues = tuple[Array, Valuation]


class Shared(NamedTuple):
    """The parts of their problems that a chunk's trades have in common."""

    curves: Curves  # the whole market's
    model: Any
    hazard_slopes: Float[Array, "name tenor tenor"] | None  # None if no risk is wanted


class NameTerms(NamedTuple):
    """`NameSharing.name_terms` for a whole market, with their slopes if risk is wanted."""

    values: Float[Array, "name ..."]
    by_hazard: Float[Array, "name tenor value"] | None = None
    by_correlation: Float[Array, "name value"] | None = None


class Figures(NamedTuple):
    values: Valuation
    cs01: Float[Array, "*trade name tenor"] | None = None
    correlation: Float[Array, "*trade"] | None = None
    cs01_standard_error: Float[Array, "*trade name"] | None = None
    vega: Float[Array, "*trade"] | None = None


@program
def name_terms(problem: Problem, *, risk: bool) -> NameTerms:
    """The model's terms by name, from a problem that has a row for every name in the market."""

    def terms(hazards: Array, shift: Array) -> Any:
        bound = problem.bound.shifted(shift).sharing()
        curves = problem.curves._replace(hazards=hazards)
        assert bound is not None
        return bound.name_terms(problem.payoff, curves, problem.engine.draws)

    hazards, still = problem.curves.hazards, jnp.zeros(())
    if not risk:
        return NameTerms(terms(hazards, still))
    # Each name's row depends on its own curve alone, so one derivative serves all the names.
    by_hazard, values = jax.jacfwd(
        lambda moves: (terms(hazards + moves[None], still),) * 2, has_aux=True
    )(jnp.zeros(hazards.shape[1]))
    by_hazard = jnp.moveaxis(by_hazard, -1, 1).reshape(*hazards.shape, -1)
    by_correlation = jax.jacfwd(functools.partial(terms, hazards))(still)
    return NameTerms(values, by_hazard, by_correlation.reshape(len(hazards), -1))


@program
def chunk_figures(
    trades: Problem,
    live: Bool[Array, " trade"],
    shared: Shared,
    terms: NameTerms | None,
    *,
    mesh: Any,
) -> Figures:
    """Prices stacked problems that lack their shared parts. Only the `live` ones are run.

    The mesh is None under a `jax.set_mesh`.
    """

    def own_share(share: tuple[Problem, Array], common: tuple[Shared, NameTerms | None]) -> Figures:
        return map_where(share[1], lambda problem: _figures(problem, *common), share[0])

    mesh = jax.sharding.get_abstract_mesh() if mesh is None else mesh
    return on_each_device(own_share, (trades, live), (shared, terms), mesh)


def _figures(problem: Problem, shared: Shared, terms: NameTerms | None) -> Figures:
    rows, slopes = problem.contract.rows, cast(Any, shared.hazard_slopes)
    problem = replace(problem.with_model(shared.model), curves=shared.curves.select(rows))
    own = take(terms, rows)
    point = (problem.curves.hazards, jnp.zeros(2), own and own.values)

    def pv(engine: Engine, hazards: Array, shifts: Array, terms: Array | None) -> _PvAndValues:
        """The `shifts` are in the correlation and the volatility."""
        bound: Any = problem.bound.shifted(shifts[0])
        bound = bound if terms is None else bound.with_name_terms(terms)
        contract = problem.contract.shifted(shifts[1])
        moved = Problem(contract, problem.curves._replace(hazards=hazards), bound, engine)
        values = jax.tree.map(jnp.squeeze, moved.value())
        return values.pv, values

    def risk(engine: Engine) -> Figures:
        gradients, values = jax.grad(pv, (1, 2, 3), has_aux=True)(engine, *point)
        by_hazard, (by_shift, vega), by_term = gradients
        if own is not None:
            by_term = by_term.reshape(len(by_term), -1)
            by_hazard += einsum("nkx,nx->nk", own.by_hazard, by_term)
            by_shift += einsum("nx,nx", own.by_correlation, by_term)
        by_hazard = jnp.zeros_like(shared.curves.hazards).at[rows].add(by_hazard)
        return Figures(values, cs01_of(by_hazard, slopes), by_shift, vega=vega)

    if slopes is None:
        return Figures(pv(problem.engine, *point)[1])
    found = problem.engine.in_parts(risk)
    errors = found.standard_error(lambda figures: figures.cs01.sum(1))
    values = found.mean.values if errors is None else pv(problem.engine, *point)[1]
    return found.mean._replace(values=values, cs01_standard_error=errors)
