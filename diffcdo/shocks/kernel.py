"""The compiled work on a chunk of scenarios: one bootstrap, and then each chunk of trades."""

from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from diffcdo.market.curves import Curves
from diffcdo.market.quoting import Quoting
from diffcdo.numerics.arrays import replace
from diffcdo.numerics.devices import map_shared
from diffcdo.numerics.loops import map_where
from diffcdo.numerics.programs import program
from diffcdo.pricing.problem import Problem

Live = Any  # [item]: false for the repeats that fill a chunk up


class Moved(NamedTuple):
    """What differs between the scenarios of a chunk. Every array has a first axis of those."""

    hazards: Float[Array, "scenario name tenor"]
    rates: Float[Array, "scenario knot"]
    basis: Any  # as in `Curves`
    model: Any  # as resolved


@program
def nearest_hazards(
    quotes: tuple[Float[Array, "scenario name tenor"], Float[Array, "scenario knot"]],
    live: Live,
    quoting: Quoting,
    curves: Curves,
    *,
    mesh: Any,
) -> tuple[Float[Array, "scenario name tenor"], Float[Array, "scenario name"]]:
    """From spreads and rates. It also gives 1 for each name that has a quote out of reach."""

    def one(quote: tuple[Array, Array], common: tuple[Quoting, Curves]) -> tuple[Array, Array]:
        (spreads, rates), (quoting, curves) = quote, common
        curves = curves._replace(rates=rates)
        solved, missed = quoting.nearest(curves, quoting.targets(curves, spreads))
        return solved.hazards, 1.0 * missed.any(1)

    return map_shared(live, one, quotes, (quoting, curves), mesh)


@program
def worths(
    moved: Moved, live: Live, rows: Problem, live_rows: Live, curves: Curves, *, mesh: Any
) -> Float[Array, "scenario row trade"]:
    """`Contract.worth` of stacked problems, which lack the curves and the model."""
    arrays, held = eqx.partition(moved, eqx.is_array)

    def in_scenario(arrays: Moved, common: tuple[Problem, Live, Curves]) -> Array:
        (hazards, rates, basis, model), (rows, live_rows, curves) = (
            eqx.combine(arrays, held),
            common,
        )
        curves = curves._replace(hazards=hazards, rates=rates, basis=basis)

        def worth(row: Problem) -> Float[Array, " trade"]:
            row = replace(row.with_model(model), curves=curves.select(row.contract.rows))
            return row.contract.worth(row.expect().mean, row.curves)

        return map_where(live_rows, worth, rows)

    return map_shared(live, in_scenario, arrays, (rows, live_rows, curves), mesh)
