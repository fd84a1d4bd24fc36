"""A book's trades, checked and sorted on the host into batches that one program can run."""

import dataclasses
from collections import defaultdict
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from diffcdo.books.kernel import Shared
from diffcdo.engines.base import Engine
from diffcdo.engines.quadrature import QuadratureEngine
from diffcdo.errors import InputError
from diffcdo.market.dates import Maturity
from diffcdo.market.layout import Layout
from diffcdo.market.market import Market, curves_of, layout_of
from diffcdo.models.base import Model, Scope
from diffcdo.models.parameters import with_values
from diffcdo.numerics.arrays import is_real, on_host, replace, stacked
from diffcdo.pricing.preparation import Options, prepare
from diffcdo.pricing.problem import Problem
from diffcdo.products.base import Product


class Chunk(NamedTuple):
    places: list[int]  # in the book
    trades: Problem  # stacked, and filled up with repeats
    live: Any  # [trade]: false for those repeats


@dataclasses.dataclass
class Batch:
    """Trades of one shape. Where they share the model's terms by name, they have one maturity."""

    shared: Shared
    whole_market: Problem | None  # for those terms
    places: list[int]
    problems: list[Problem]  # without their shared parts

    def starts(self, size: int) -> range:
        return range(0, len(self.places), size)

    def chunk(self, start: int, size: int) -> Chunk:
        places, problems = self.places[start : start + size], self.problems[start : start + size]
        filled = problems + problems[-1:] * (size - len(places))
        trades = stacked(filled)
        return Chunk(places, trades, np.arange(size) < len(places))


def batches_of(
    trades: dict[int, Product],
    market: Market,
    model: Model | None,
    engine: Engine | None,
    slopes: Array | None,
) -> tuple[list[Batch], dict[int, str]]:
    """Returns the batches, and an error for each rejected trade. Both go by places in the book."""
    errors = {}
    groups: dict[Any, list[tuple[int, Problem]]] = defaultdict(list)
    options = Options(coarse=True, derivatives=slopes is not None)
    firsts: dict[Any, Problem] = {}
    for place, trade in trades.items():
        try:
            problem = prepare(trade, market, model, engine, options)
            if slopes is not None:
                problem.bound.require_derivatives()
        except InputError as error:
            errors[place] = str(error)
            continue
        own = on_host(replace(problem.with_model(None), curves=None))
        leaves, structure = jax.tree.flatten(own)
        sharing = problem.bound.sharing()
        shares = sharing is not None and isinstance(problem.engine, QuadratureEngine)
        key = (structure, tuple(leaf.shape for leaf in leaves), trade.maturity if shares else None)
        firsts.setdefault(key, problem)
        groups[key].append((place, own))
    batches, layout = [], layout_of(market)
    for key, first in firsts.items():
        places, problems = map(list, zip(*groups[key], strict=True))
        resolved = first.bound.model
        moved = None if resolved is None or slopes is None else _correlations(model, layout)
        shared = on_host(Shared(curves_of(market, layout), resolved, moved, slopes))
        whole = None if key[2] is None else _whole_market(first, problems, market, model, *key[2])
        batches.append(Batch(shared, whole, places, problems))
    return batches, errors


def _correlations(model: Any, layout: Layout) -> Any:
    """1 for each number of the resolved model that is a correlation or a loading, and else 0."""
    if not (moved := model.correlation_parameters()):
        return None
    raised = with_values(model, moved, [on_host(each.of(model)) + 1 for each in moved])
    arrays = (on_host(eqx.filter(x.resolve(layout), is_real)) for x in (model, raised))
    return jax.tree.map(lambda old, new: 1.0 * (new > old), *arrays)


def _whole_market(
    first: Problem, problems: list[Problem], market: Market, model: Any, maturity: Maturity
) -> Problem:
    """The problem with a row for every name in the market.

    A name that no trade holds may not suit the model, so its row repeats that of a held name.
    """
    layout, held = layout_of(market), np.unique([p.contract.rows for p in problems])
    rows, curves = np.arange(len(layout.names)), curves_of(market, layout)
    rows = np.where(np.isin(rows, held), rows, held[0])
    bound = model.bind(Scope(layout, curves, rows, maturity))
    whole = replace(first, curves=curves.select(rows), bound=bound)
    return on_host(whole.with_payoff(first.payoff.resized(len(rows))))
