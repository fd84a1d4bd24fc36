"""The compiled work on a chunk of trades, and on what chunks share."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffcdo.core.payoff import Expected
from diffcdo.engines.base import Engine
from diffcdo.market.curves import Curves
from diffcdo.numerics.arrays import einsum, is_real, replace, take
from diffcdo.numerics.devices import map_shared
from diffcdo.numerics.programs import program
from diffcdo.pricing.jacobian import jacobian
from diffcdo.pricing.prices import priced
from diffcdo.pricing.problem import Problem
from diffcdo.risk.quotes import cs01_of


class Shared(NamedTuple):
    """The parts of their problems that a chunk's trades have in common."""

    curves: Curves  # the whole market's
    model: Any
    correlations: Any  # in the layout of the model, 1 for each correlation; or None if it has none
    hazard_slopes: Float[Array, "name tenor tenor"] | None  # None if no risk is wanted


class NameTerms(NamedTuple):
    """`NameSharing.name_terms` for a whole market, with their slopes if risk is wanted."""

    values: Float[Array, "name ..."]
    by_hazard: Float[Array, "name tenor value"] | None = None
    by_correlation: Float[Array, "name value"] | None = None


class Figures(NamedTuple):
    values: Any  # a `Valuation`
    cs01: Float[Array, "*trade name tenor"] | None = None
    correlation: Float[Array, "*trade"] | None = None
    cs01_standard_error: Float[Array, "*trade name"] | None = None
    vega: Float[Array, "*trade"] | None = None


@program
def name_terms(problem: Problem, shared: Shared) -> NameTerms:
    """The model's terms by name, from a problem that has a row for every name in the market."""
    hazards, (parameters, held) = problem.curves.hazards, eqx.partition(shared.model, is_real)

    def terms(moves: Float[Array, " tenor"], parameters: Any) -> Any:
        bound = problem.bound.with_model(eqx.combine(parameters, held)).sharing()
        curves = problem.curves._replace(hazards=hazards + moves[None])
        assert bound is not None
        return bound.name_terms(problem.payoff, curves, problem.engine.draws)

    still = jnp.zeros(hazards.shape[1])
    if shared.hazard_slopes is None:
        return NameTerms(terms(still, parameters))
    # Each name's row depends on its own curve alone, so one derivative serves all the names.
    by_hazard, values = jax.jacfwd(lambda x: (terms(x, parameters),) * 2, has_aux=True)(still)
    by_hazard = jnp.moveaxis(by_hazard, -1, 1).reshape(*hazards.shape, -1)
    if shared.correlations is None:
        return NameTerms(values, by_hazard)
    _, by_correlation = jax.jvp(lambda x: terms(still, x), (parameters,), (shared.correlations,))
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
    return map_shared(live, lambda x, common: _figures(x, *common), trades, (shared, terms), mesh)


def _figures(problem: Problem, shared: Shared, terms: NameTerms | None) -> Figures:
    """One trade's, from its value and its Jacobian."""
    rows, own = problem.contract.rows, take(terms, problem.contract.rows)
    bound = problem.bound.with_model(shared.model)
    bound = bound if own is None else replace(bound, terms=own.values)
    problem = replace(problem, curves=shared.curves.select(rows), bound=bound)
    values, expected, _ = priced(problem)
    values = take(values, 0)
    if (slopes := shared.hazard_slopes) is None:
        return Figures(values)
    inputs = ["hazards", *["model"] * (shared.correlations is not None), *["terms"] * bool(own)]

    def risk(part: Problem, expected: Expected) -> Figures:
        by = take(jacobian(part, expected, inputs=tuple(inputs)), 0)
        by_hazard, by_correlation = by["hazards"], _along(shared.correlations, by.get("model"))
        if own is not None:
            by_term = by["terms"].reshape(len(rows), -1)
            by_hazard += einsum("nkx,nx->nk", own.by_hazard, by_term)
            by_correlation += _along(own.by_correlation, by_term)
        by_hazard = jnp.zeros_like(shared.curves.hazards).at[rows].add(by_hazard)
        vega = by.get("volatility", jnp.zeros(()))
        return Figures(None, cs01_of(by_hazard, slopes), by_correlation, vega=vega)

    def of_part(engine: Engine) -> Figures:
        part = replace(problem, engine=engine)
        return risk(part, part.expect().mean)

    if not problem.engine.samples:
        return risk(problem, expected)._replace(values=values)
    found = problem.engine.in_parts(of_part)
    errors = found.standard_error(lambda figures: figures.cs01.sum(1))
    return found.mean._replace(values=values, cs01_standard_error=errors)


def _along(direction: Any, slopes: Any) -> Float[Array, ""]:
    """What does not move adds nothing, even where its slope is NaN."""
    pairs = zip(jax.tree.leaves(direction), jax.tree.leaves(slopes), strict=False)
    return sum((jnp.where(d != 0, d * x, 0).sum() for d, x in pairs), jnp.zeros(()))
