"""The derivatives of trades' values in every input at once. Each Greek is a chain rule on these."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.core.payoff import Dates, Expected, Payoff
from diffcdo.market.curves import Curves
from diffcdo.market.market import Market, layout_of
from diffcdo.models.base import Model
from diffcdo.numerics.arrays import einsum, on_host, promote, replace, take
from diffcdo.numerics.programs import each, is_tracing, program
from diffcdo.numerics.sizes import filled, padded_trades
from diffcdo.pricing.forcing import Forcing, can_force
from diffcdo.pricing.problem import Problem, of_trades
from diffcdo.products.contract import Contract

CURVE_FIELDS = ("hazards", "basis", "recoveries", "rates")
SPREADS_AND_MODEL = ("hazards", "basis", "model")
Slopes = dict[str, Any]  # by input, each with a first axis of trades
Cotangents = Float[Array, "trade 2 layer date"]  # of each trade's figure, in the `Expected` payoffs


class Weights(NamedTuple):
    """The figure to differentiate is this combination of each trade's `Valuation`."""

    pv: Any = 0.0
    annuity: Any = 0.0
    expected_loss: Any = 0.0


PV = Weights(pv=1.0)


class Thinning(NamedTuple):
    """Every so many of a payoff's dates. The expected payoffs in between are on a cubic spline."""

    times: Any
    slots: Any
    filling: Float[Any, "date date"]  # from the payoffs at these dates, to those at all

    @classmethod
    def of(cls, every: Dates, step: int) -> "Thinning":
        from scipy.interpolate import CubicSpline  # which is slow to import

        times, slots, _ = every.thinned(step)
        kept, filling = np.unique(slots), np.zeros((len(times), len(times)))
        spline = CubicSpline(np.r_[0, times[kept]], np.eye(len(kept) + 1)[:, 1:])
        filling[kept] = spline(every.times).T
        return cls(times, slots, filling)


def jacobian(
    problem: Problem,
    expected: Expected,
    weights: Weights = PV,
    inputs: tuple[str, ...] = SPREADS_AND_MODEL,
    thinning: Thinning | None = None,
) -> Slopes:
    """By the chain rule, for a value V(E(x), x) whose `expected` payoffs E are known:

        dV/dx = (dV/dE) (dE/dx) + (dV/dx at fixed E).

    Only dE/dx depends on the model and the engine. Any volatility of the contract is an input too.

    Args:
        inputs: fields of the curves; the "model"; and any "terms" by name that it has been given.
            Outside a trace, one program serves every choice, and skips what is costly and unasked.
        thinning: if given, dE/dx is taken only at its dates, which is less work for that program.
    """
    count = len(problem.contract.coupon)
    weights = Weights(*(np.zeros(count) + x for x in weights))
    fields = tuple(x for x in inputs if x in CURVE_FIELDS)
    compiled = CURVE_FIELDS if fields and not is_tracing() else fields

    def rows(trades: Any) -> Slopes:
        some = problem.select(trades)
        given = (of_trades(expected, trades, count), some.curves, take(weights, trades))
        cotangents, direct = _value_slopes(some.contract, *given, fields=compiled)
        if thinning is not None:
            dates = some.payoff.dates._replace(times=thinning.times, slots=thinning.slots)
            some = some.with_payoff(replace(some.payoff, dates=dates))
            cotangents = _at_thinned(cotangents, thinning.filling)
        indirect, direct = on_host((expectation_slopes(some, cotangents, inputs), direct))
        marks = {name: direct[name] for name in some.contract.marks}
        return indirect | marks | {field: indirect[field] + direct[field] for field in fields}

    return by_rows(rows, problem)


def slopes_of_sum(
    problem: Problem, expected: Expected, weights: Weights, inputs: tuple[str, ...]
) -> Slopes:
    """The `jacobian` summed over the trades, as one row. That is less work for each call, but
    another program to compile."""
    fields = tuple(x for x in inputs if x in CURVE_FIELDS)
    found = _value_slopes(problem.contract, expected, problem.curves, weights, fields=fields)
    cotangents, direct = jax.tree.map(lambda x: x.sum(0, keepdims=True), on_host(found))
    given = (problem.contract.modelled, problem.curves, problem.bound, problem.engine, cotangents)
    indirect = on_host(_expectation_slopes(*given, np.False_, inputs=inputs))
    return indirect | {field: indirect[field] + direct[field] for field in fields}


@program
def _at_thinned(cotangents: Cotangents, filling: Array) -> Cotangents:
    return einsum("tsle,de->tsld", cotangents, filling)


def as_given(slopes: Any, model: Model, market: Market, *, several: bool) -> Model:
    """Derivatives in a resolved model, as derivatives in the model that it was resolved from."""
    if type(slopes) is type(model):
        return slopes
    _, pull_back = jax.vjp(lambda m: promote(m.resolve(layout_of(market))), promote(model))
    return (jax.vmap(pull_back) if several else pull_back)(slopes)[0]


def by_rows(rows: Any, problem: Problem) -> Any:
    """`rows(trades)` for all the trades, in groups of the sizes that are compiled.

    Trades that share no work go one at a time, so that one program serves any number of them.
    """
    count = len(problem.contract.coupon)
    if problem.bound.prices_apart and count > 1:
        return each(lambda trade: take(rows(trade[None]), 0), np.arange(count))
    size = count if is_tracing() else padded_trades(count)
    return take(rows(filled(count, size)), slice(count))


@program
def _value_slopes(
    contract: Contract,
    expected: Expected,
    curves: Curves,
    weights: Weights,
    *,
    fields: tuple[str, ...],
) -> tuple[Cotangents, Slopes]:
    """dV/dE, and dV/dx at fixed E."""

    def figures(expected: Expected, inputs: Slopes, marks: Slopes) -> Any:
        values = replace(contract, **marks).value(expected, curves._replace(**inputs))
        return sum(weight * getattr(values, name) for name, weight in weights._asdict().items())

    inputs = {field: getattr(curves, field) for field in fields}
    marks = {field: getattr(contract, field) for field in contract.marks}
    by_expected, by_input, by_mark = jax.jacrev(figures, (0, 1, 2))(expected, inputs, marks)
    return by_expected, by_input | jax.tree.map(jnp.diagonal, by_mark)


def expectation_slopes(problem: Problem, cotangents: Cotangents, inputs: tuple[str, ...]) -> Slopes:
    """(dV/dE) (dE/dx). The input "forced" is the chance of a forced default, by date and name."""
    every = (*CURVE_FIELDS, "model", *["forced"] * can_force(problem))
    given = (problem.contract.modelled, problem.curves, problem.bound, problem.engine, cotangents)
    by_recovery = np.bool_("recoveries" in inputs)
    found = _expectation_slopes(*given, by_recovery, inputs=inputs if is_tracing() else every)
    return {name: found[name] for name in inputs}


@program
def _expectation_slopes(
    payoff: Payoff,
    curves: Curves,
    bound: Any,
    engine: Any,
    cotangents: Cotangents,
    by_recovery: Any,
    *,
    inputs: tuple[str, ...],
) -> Slopes:
    """The Jacobian's program. It holds no copy of the value's, which it has no use for."""
    parameters, held = eqx.partition(bound.model, eqx.is_inexact_array)
    engine = engine.by_recovery_if(by_recovery)

    def expected(x: Slopes) -> Expected:
        moved = bound.with_model(eqx.combine(x["model"], held)) if "model" in x else bound
        moved = replace(moved, terms=x["terms"]) if "terms" in x else moved
        fields = {field: x[field] for field in CURVE_FIELDS if field in x}
        forcing = Forcing(engine, x["forced"]) if "forced" in x else engine
        return moved.expect(payoff, curves._replace(**fields), forcing).mean

    nobody = jnp.zeros((len(payoff.dates.times), len(curves.recoveries)))
    others = {"model": parameters, "terms": getattr(bound, "terms", None), "forced": nobody}
    point = curves._asdict() | others
    _, pull_back = jax.vjp(expected, {name: point[name] for name in inputs})
    if len(cotangents) == 1:  # a batch of one would take longer to compile
        return jax.tree.map(lambda x: x[None], pull_back(cotangents[0])[0])
    return jax.vmap(pull_back)(cotangents)[0]
