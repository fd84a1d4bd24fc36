"""Conditional Survival at a later date t. Each name's own hazard is taken to be deterministic:

    O(T) = -log q(T) + log E[exp(-a . M(T))].

So given the factors' state, a survivor lives on to T with probability

    exp(-(O(T) - O(t))) E[exp(-a . (M(T) - M(t))) | the state],

which is again a Conditional Survival model, with the same loadings and the factors started again.
"""

import functools
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from diffcdo.core.dynamics import Dynamics, State
from diffcdo.core.scenarios import LinearHazard, Scenarios
from diffcdo.models.conditional_survival.clock import factor_times
from diffcdo.models.conditional_survival.factors import MarketFactors, map_factors
from diffcdo.models.conditional_survival.loadings import explained_by_date, explained_hazards
from diffcdo.models.conditional_survival.rules import (
    explained_by_rules,
    product_rule,
    rule_from,
    rule_table,
    rules_of,
)
from diffcdo.numerics.arrays import replace
from diffcdo.numerics.derivatives import nan_gradient
from diffcdo.numerics.loops import map_where

_LEAST_NODES = 3


def draw_states(factors: MarketFactors, clock: Any, times: Any, key: PRNGKeyArray) -> State:
    """One path, at times that do not fall."""

    def advance(state: State, step: tuple[Array, PRNGKeyArray]) -> tuple[State, State]:
        keys = jax.random.split(step[1], len(factors))
        moves = (x.advance(key, step[0]) for x, key in zip(state.ahead, keys, strict=True))
        gains, ahead, logs = zip(*moves, strict=True)
        pairs = zip(logs, state.ahead, strict=True)
        density = sum(nan_gradient((x, step[0])) if log is None else log for log, x in pairs)
        after = State(state.values + jnp.stack(gains), ahead, state.log_density + density)
        return after, after

    spans = jnp.diff(factor_times(clock, times), prepend=0.0)
    today = State(jnp.zeros(len(factors)), tuple(factors), jnp.zeros(()))
    return jax.lax.scan(advance, today, (spans, jax.random.split(key, len(times))))[1]


class SurvivalDynamics(Dynamics):
    factors: MarketFactors
    clock: Any
    at_dates: Any  # the `Conditional`, with any stochastic recovery
    loadings: Float[Array, "name factor"]
    mean_loadings: Float[Array, " factor"]
    own_by_date: Float[Array, "date name"]  # O
    own_by_stop: Float[Array, "stop name"]
    tables: Any = None  # for each factor, any `rule_table` by stop
    most: int = eqx.field(static=True, default=0)  # scenarios

    def for_scenarios(self, wanted: Bool[Array, " stop"], most: int) -> Self:
        factors = with_fewer_nodes(self.factors, most)

        def tables(stop: Array) -> list[Any]:
            start = factor_times(self.clock, self.stops[stop][None])[0]
            table = functools.partial(rule_table, start=start, times=self._spans(stop))
            return map_factors(table, factors, self.mean_loadings)

        return replace(self, tables=map_where(wanted, tables, np.arange(len(wanted))), most=most)

    def draw(self, key: PRNGKeyArray) -> State:
        return draw_states(self.factors, self.clock, self.stops, key)

    def hazards(self, stop: Array, state: State) -> Float[Array, "date name"]:
        explained = explained_hazards(state.ahead, self.loadings, self._spans(stop)).T
        return self.own_by_date - self.own_by_stop[stop][None] + explained

    def scenarios(self, stop: Array, state: State) -> Scenarios:
        """As today, each name's own hazard takes up the error of the factors' rules."""
        linear = self.at_dates.graded if self.at_dates.stochastic else self.at_dates
        loadings, spans = linear.coefficients[..., 1:], self._spans(stop)
        factors = with_fewer_nodes(state.ahead, self.most)
        each = zip(self.factors, factors, self.mean_loadings, self.tables, strict=True)
        rules = [
            rules_of([x], mean[None], spans)[0]
            if table is None
            else rule_from(table[stop], first, x)
            for first, x, mean, table in each
        ]
        error = explained_by_date(factors, loadings, spans) - explained_by_rules(rules, loadings)
        linear = LinearHazard(linear.coefficients.at[..., 0].add(error))
        conditional = replace(self.at_dates, graded=linear) if self.at_dates.stochastic else linear
        weights, increments = product_rule(rules)
        return Scenarios(weights, state.values[None, None] + increments, conditional)

    def _spans(self, stop: Array) -> Float[Array, " date"]:
        """On the factors' clock. Dates up to the stop repeat the first after it, at no cost."""
        times, later = (
            factor_times(self.clock, jnp.append(self.dates, self.stops[stop])),
            self.later(stop),
        )
        spans = times[:-1] - times[-1]
        return jnp.where(later, spans, jnp.where(later.any(), spans[later.argmax()], 1.0))


def with_fewer_nodes(factors: MarketFactors, most: int) -> MarketFactors:
    """In one proportion, so that they make about so many scenarios."""
    share = min(most / math.prod(x.nodes for x in factors), 1) ** (1 / len(factors))
    counts = (min(x.nodes, max(round(share * x.nodes), _LEAST_NODES)) for x in factors)
    return [replace(x, nodes=count) for x, count in zip(factors, counts, strict=True)]
