"""A book's trades, checked and sorted on the host into batches that one program can run."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from diffcdo.books.kernel import Common
from diffcdo.books.shapes import padded
from diffcdo.checks import InputError
from diffcdo.engines.base import DeterministicEngine, Engine
from diffcdo.engines.exact import EXACT, Exact
from diffcdo.engines.monte_carlo import MonteCarlo
from diffcdo.market.dates import Maturity
from diffcdo.market.market import Layout, Market, layout_of
from diffcdo.models.base import FactorModel, Model
from diffcdo.numerics.arrays import library_for, on_host
from diffcdo.preparation import is_plain, prepare
from diffcdo.problem import Problem
from diffcdo.products.book import Book, Trades


class Chunk(NamedTuple):
    places: list[int]  # in the book
    trades: Problem  # stacked, and filled up with repeats
    live: Any  # [trade]: false for those repeats


@dataclasses.dataclass
class Batch:
    """Trades of one shape. Where the model solves for each name, they also have one maturity."""

    common: Common
    whole_market: Problem | None  # for that solution
    places: list[int]
    problems: list[Problem]  # without their common parts

    def chunks(self, size: int) -> Iterator[Chunk]:
        for start in range(0, len(self.places), size):
            places, problems = (
                self.places[start : start + size],
                self.problems[start : start + size],
            )
            filled, stack = (
                problems + problems[-1:] * (size - len(places)),
                library_for(problems).stack,
            )
            trades = jax.tree.map(lambda *leaves, stack=stack: stack(leaves), *filled)
            yield Chunk(places, trades, np.arange(size) < len(places))


def batches_of(
    book: Book, market: Market, model: Model | None, engine: Engine | None, slopes: Array | None
) -> tuple[list[Batch], dict[int, str]]:
    """And what is wrong with each trade that is in none, by its place in the book."""
    layout, errors = layout_of(market), {}
    groups: dict[Any, list[tuple[int, Problem]]] = defaultdict(list)
    firsts: dict[Any, tuple[Problem, Maturity]] = {}
    for place, trade in enumerate(book.trades):
        try:
            problem = _problem(trade, market, layout, model, engine, risk=slopes is not None)
        except InputError as error:
            errors[place] = str(error)
            continue
        own = on_host(problem.replace(curves=None, model=None, engine=None))
        leaves, structure = jax.tree.flatten(own)
        dates = trade.maturity if _shares_names(problem) else None
        kinds = jax.tree.structure(problem.engine), problem.model is None
        key = (structure, tuple(leaf.shape for leaf in leaves), kinds, dates)
        firsts.setdefault(key, (problem, trade.maturity[0]))
        groups[key].append((place, own))
    batches = []
    for key, (first, maturity) in firsts.items():
        places, problems = map(list, zip(*groups[key], strict=True))
        common = on_host(Common(first.curves, first.model, first.engine, slopes))
        whole = _whole_market(first, problems, layout, maturity) if _shares_names(first) else None
        batches.append(Batch(common, whole, places, problems))
    return batches, errors


def _problem(
    trade: Trades,
    market: Market,
    layout: Layout,
    model: Model | None,
    engine: Engine | None,
    *,
    risk: bool,
) -> Problem:
    serves = is_plain(trade) or isinstance(engine, Exact | MonteCarlo)
    problem = prepare(trade, market, model, engine if serves else None)
    if isinstance(problem.engine, Exact):  # one program for every kernel
        problem = problem.replace(engine=EXACT)
    if risk and isinstance(problem.model, FactorModel):
        problem.model.require_derivatives(problem.plan.rows, problem.context)
    return _with_context(padded(problem, market, layout), layout, trade.maturity[0])


def _with_context(problem: Problem, layout: Layout, maturity: Maturity) -> Problem:
    if not isinstance(problem.model, FactorModel):
        return problem
    context = problem.model.context(layout, problem.curves, problem.plan.rows, maturity, 0.0)
    return problem.replace(context=context)


def _shares_names(problem: Problem) -> bool:
    solves = isinstance(problem.model, FactorModel) and problem.model.solves_names
    return solves and problem.structure is None and isinstance(problem.engine, DeterministicEngine)


def _whole_market(
    first: Problem, problems: list[Problem], layout: Layout, maturity: Maturity
) -> Problem:
    """A name that no trade holds may not suit the model, so its row stands for one that is held."""
    held, rows = np.unique([p.plan.rows for p in problems]), np.arange(len(layout.names))
    plan = first.plan._replace(rows=np.where(np.isin(rows, held), rows, held[0]))
    return on_host(_with_context(first.replace(plan=plan, holdings=None), layout, maturity))
