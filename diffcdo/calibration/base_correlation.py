"""Base correlations, solved one strike at a time from the equity tranche up."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError
from diffcdo.market import dates
from diffcdo.market.market import Market
from diffcdo.models.base_correlation import BaseCorrelation
from diffcdo.models.elliptical import MOST_FITTED_CORRELATION
from diffcdo.models.gaussian import GaussianCopula
from diffcdo.numerics.arrays import einsum, epsilon
from diffcdo.numerics.derivatives import implicit
from diffcdo.numerics.roots import find_root
from diffcdo.pricing.prices import value
from diffcdo.problem import Problem
from diffcdo.products.tranche import TrancheQuotes, quote_label, realised_by


class Ladders(NamedTuple):
    """For each maturity, shortest first, the rows of its quotes from the equity tranche up."""

    kind: BaseCorrelation  # gives the recovery and the interpolation
    quotes: TrancheQuotes
    ladders: list[list[int]]

    @property
    def rows(self) -> np.ndarray:
        return np.concatenate(self.ladders)

    @property
    def feet(self) -> np.ndarray:
        """True for each rung that is the lowest of its ladder."""
        return np.concatenate([np.arange(len(ladder)) == 0 for ladder in self.ladders])

    @property
    def precedents(self) -> np.ndarray:
        """For each rung, the latest before it with the same strike, or else the one just before."""
        detach = np.array(self.quotes.detach)[self.rows]
        earlier = [np.flatnonzero(detach[:k] == strike) for k, strike in enumerate(detach)]
        return np.array([same[-1] if same.size else k - 1 for k, same in enumerate(earlier)])

    @property
    def strikes(self) -> np.ndarray:
        return np.unique(np.array(self.quotes.detach)[self.rows])

    @property
    def spreading(self) -> Float[np.ndarray, "maturity strike rung"]:
        """The linear map that carries each maturity's correlations onto all the strikes."""
        detach, rungs = np.array(self.quotes.detach), self.rows[:, None]
        maps = [
            [np.interp(self.strikes, detach[ladder], unit) for unit in rungs == np.array(ladder)]
            for ladder in self.ladders
        ]
        return np.swapaxes(maps, 1, 2)

    def surface(self, correlations: Float[Array, " rung"]) -> BaseCorrelation:
        maturities = [self.quotes.maturity[ladder[0]] for ladder in self.ladders]
        grid = einsum("mkr,r->mk", self.spreading, correlations)
        recovery, how = self.kind.recovery, self.kind.interpolation
        return BaseCorrelation(self.strikes, maturities, grid, recovery=recovery, interpolation=how)

    def correlations(self, surface: BaseCorrelation) -> Float[Array, " rung"]:
        """The inverse of `surface`."""
        maturities = np.repeat(np.arange(len(self.ladders)), list(map(len, self.ladders)))
        strikes = np.searchsorted(self.strikes, np.array(self.quotes.detach)[self.rows])
        return jnp.asarray(surface.correlations)[maturities, strikes]


def find_ladders(kind: BaseCorrelation, quotes: TrancheQuotes, market: Market) -> Ladders:
    """A tranche that detaches at 100% is on no ladder: no correlation can change its base."""
    by_time: dict[float, list[int]] = {}
    for row in sorted(range(len(quotes.detach)), key=quotes.detach.__getitem__):
        if quotes.detach[row] < 1:
            time = dates.years_to(quotes.maturity[row], market.date, market.conventions)
            by_time.setdefault(time, []).append(row)
    if not by_time:
        raise InputError("base correlation needs a quote that detaches below 100%")
    realised = realised_by(quotes, market)
    for ladder in by_time.values():
        lowest = quotes.attach[ladder[0]]  # the tranches below it may have been wiped out
        foot = lowest if realised is None or lowest <= realised[0] + 1e-12 else 0
        for row, below in zip(ladder, [foot, *(quotes.detach[r] for r in ladder)], strict=False):
            if abs(quotes.attach[row] - below) > 1e-12:
                raise InputError(
                    "base correlation needs tranches that join up from 0%, but "
                    f"{quote_label(quotes, row)} does not attach at {100 * below:g}%"
                )
    return Ladders(kind, quotes, [by_time[time] for time in sorted(by_time)])


def differentiable(correlations: Array, ladders: Ladders, problem: Problem) -> Array:
    """Solved correlations, as functions of the quotes and market in `problem`."""
    args = (problem, ladders.rows, ladders.spreading)
    return implicit(_values, correlations, args)


def _values(correlations: Array, args: Any) -> Float[Array, " rung"]:
    problem, rows, spreading = args
    grid = einsum("mkr,r->mk", spreading, correlations)
    surface = dataclasses.replace(problem.model, correlations=grid, interpolation="correlation")
    return value(problem.replace(model=surface)).pv[rows]


@jax.jit
def solve_ladders(
    problem: Problem, rows: Array, feet: Array, precedents: Array
) -> Float[Array, " rung"]:
    """The correlation at each row's detachment, or the nearer end of the range if none fits."""
    problem = jax.lax.stop_gradient(problem.flattened())
    assert isinstance(problem.model, GaussianCopula)
    recovery = problem.model.recovery

    def climb(state: tuple[Array, Array], rung: Array) -> tuple[tuple[Array, Array], None]:
        quote, (last, roots) = problem.select(rows[rung]), state
        _, detach, coupon, upfront, _ = (term[0] for term in quote.terms)
        below, guess = jnp.where(feet[rung], 0, last), roots[precedents[rung]]
        base = quote.terms._replace(attach=jnp.zeros(1))

        def overpayment(correlation: Array) -> tuple[Array, Array]:
            """What the quote charges over the tranche's worth, which rises with correlation."""
            copula = GaussianCopula(correlation, recovery=recovery)
            values = value(quote.replace(terms=base, model=copula))
            totals = jnp.concatenate([values.protection_leg, values.annuity, jnp.ones(1)])
            totals *= values.outstanding[0] * detach
            protection, annuity, size = totals - below
            return upfront + (coupon * annuity - protection) / size, totals

        root = find_root(
            overpayment, guess, 0.0, MOST_FITTED_CORRELATION, tolerance=epsilon() ** 0.75
        )
        return (root.extra, roots.at[rung].set(root.value)), None

    start = (jnp.zeros(3), jnp.full(len(rows), 0.3))
    return jax.lax.scan(climb, start, jnp.arange(len(rows)))[0][1]
