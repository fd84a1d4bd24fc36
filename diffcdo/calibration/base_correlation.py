"""Base correlations, solved one strike at a time from the equity tranche up."""

from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, Float

from diffcdo.errors import InputError
from diffcdo.market import dates
from diffcdo.market.market import Market
from diffcdo.models.base_correlation.model import BaseCorrelation
from diffcdo.models.copulas.gaussian import MOST_FITTED_CORRELATION
from diffcdo.numerics.arrays import einsum, epsilon, library_for, on_host, replace, take
from diffcdo.numerics.derivatives import implicit
from diffcdo.numerics.programs import is_tracing, repeat
from diffcdo.numerics.roots import find_root
from diffcdo.pricing.prices import priced
from diffcdo.pricing.problem import Problem
from diffcdo.products.quotes import TrancheQuotes, quote_label, realised_by

ByStep = Float[Array, " step"]


class Strips(NamedTuple):
    """For each maturity, shortest first, the rows of its quotes from the equity tranche up.

    The bootstrap takes one step for each of these rows.
    """

    kind: BaseCorrelation  # gives the recovery, the interpolation and the extrapolation
    quotes: TrancheQuotes
    strips: list[list[int]]

    @property
    def rows(self) -> np.ndarray:
        return np.concatenate(self.strips)

    @property
    def lowest(self) -> np.ndarray:
        """True for each step that is the first of its maturity."""
        return np.concatenate([np.arange(len(strip)) == 0 for strip in self.strips])

    @property
    def warm_starts(self) -> np.ndarray:
        """For each step, the latest before it with the same strike, or else the one just before."""
        detach = np.array(self.quotes.detach)[self.rows]
        earlier = [np.flatnonzero(detach[:k] == strike) for k, strike in enumerate(detach)]
        return np.array([same[-1] if same.size else k - 1 for k, same in enumerate(earlier)])

    @property
    def strikes(self) -> np.ndarray:
        return np.unique(np.array(self.quotes.detach)[self.rows])

    @property
    def spreading(self) -> Float[np.ndarray, "maturity strike step"]:
        """The linear map that carries each maturity's correlations onto all the strikes."""
        detach, steps = np.array(self.quotes.detach), self.rows[:, None]
        maps = [
            [np.interp(self.strikes, detach[strip], unit) for unit in steps == np.array(strip)]
            for strip in self.strips
        ]
        return np.swapaxes(maps, 1, 2)

    def guesses(self, market: Market) -> Any:
        """From the given surface, at its nearest strike and maturity; or else a usual value."""
        if (given := self.kind).correlations is None:
            return np.full(len(self.rows), 0.3)
        when = (market.date, market.conventions)
        times = np.array([dates.years_to(self.quotes.maturity[row], *when) for row in self.rows])
        pairs = (
            (times, [dates.years_to(each, *when) for each in given.maturities]),
            (np.array(self.quotes.detach)[self.rows], given.strikes),
        )
        nearest = (np.abs(np.subtract.outer(*pair)).argmin(1) for pair in pairs)
        return on_host(given.correlations)[*nearest]

    def surface(self, correlations: Any, interpolation: Any = None) -> BaseCorrelation:
        maturities = [self.quotes.maturity[strip[0]] for strip in self.strips]
        grid = (on_host(correlations)[None, None] * self.spreading).sum(2)
        kept: Any = {"recovery": self.kind.recovery, "extrapolation": self.kind.extrapolation}
        how = interpolation or self.kind.interpolation
        return BaseCorrelation(self.strikes, maturities, grid, interpolation=how, **kept)


def find_strips(kind: BaseCorrelation, quotes: TrancheQuotes, market: Market) -> Strips:
    """A tranche that detaches at 100% is left out: no correlation can change its base."""
    by_time: dict[float, list[int]] = {}
    for row in sorted(range(len(quotes.detach)), key=quotes.detach.__getitem__):
        if quotes.detach[row] < 1:
            time = dates.years_to(quotes.maturity[row], market.date, market.conventions)
            by_time.setdefault(time, []).append(row)
    if not by_time:
        raise InputError("base correlation needs a quote that detaches below 100%")
    realised = realised_by(quotes, market)
    for strip in by_time.values():
        lowest = quotes.attach[strip[0]]  # the tranches below it may have been wiped out
        start = lowest if realised is None or lowest <= realised[0] + 1e-12 else 0
        for row, below in zip(strip, [start, *(quotes.detach[r] for r in strip)], strict=False):
            if abs(quotes.attach[row] - below) > 1e-12:
                raise InputError(
                    "base correlation needs tranches that join up from 0%, but "
                    f"{quote_label(quotes, row)} does not attach at {100 * below:g}%"
                )
    return Strips(kind, quotes, [by_time[time] for time in sorted(by_time)])


def differentiable(correlations: Array, strips: Strips, problem: Problem) -> Array:
    """Solved correlations, as functions of the quotes and market in `problem`."""
    return implicit(_values, correlations, (problem, strips.rows, strips.spreading))


def _values(correlations: Array, args: Any) -> ByStep:
    """Each quote's pv under the surface of these correlations. It is 0 at the solution."""
    problem, rows, spreading = args
    grid = einsum("mkr,r->mk", spreading, correlations)
    surface = replace(problem.bound.model, correlations=grid, interpolation="correlation")
    return priced(problem.with_model(surface)).values.pv[rows]


class Solved(NamedTuple):
    correlations: ByStep
    slopes: ByStep  # of each quote's overpayment, in its correlation
    bases: Float[Array, "step 3"]  # the protection leg, annuity and size of each base tranche


def solve_strips(problem: Problem, strips: Strips, market: Market) -> Solved:
    """The correlation at each row's detachment, or the nearer end of the range if none fits.

    The problem is that of the quotes, under any surface with the strips' strikes and maturities.
    """
    rows, lowest, earlier = strips.rows, strips.lowest, strips.warm_starts
    size = 1 if is_tracing() else len(strips.quotes.attach)  # so as to share the quotes' program
    guesses, warm = strips.guesses(market), strips.kind.correlations is not None

    def next_strike(state: tuple[Any, Solved]) -> tuple[Any, Solved]:
        (step, solved), xp = state, library_for(state)
        row, first, before = cast(Any, take((rows, lowest, earlier), step))
        guess, slope = solved.correlations[before], solved.slopes[before]
        if warm:  # it will have moved about as far as its neighbour has
            guess += take(guesses, step) - take(guesses, before)
        below = xp.where(first, 0, solved.bases[step - 1])
        found = _solve_strike(problem.select(row + np.zeros(size, int)), below, guess, slope)
        here = np.arange(len(rows)) == step
        pairs = zip(found, solved, (here, here, here[:, None]), strict=True)
        return step + 1, Solved(*(xp.where(mask, new[None], old) for new, old, mask in pairs))

    if is_tracing():
        problem, guesses = jax.lax.stop_gradient((problem, guesses))
    start: Any = Solved(guesses, np.full(len(rows), np.nan), np.zeros((len(rows), 3)))  # type: ignore[arg-type]
    return repeat(lambda state: state[0] < len(rows), next_strike, (np.int32(0), start))[1]


def _solve_strike(quote: Problem, below: Any, guess: Any, slope: Any) -> tuple[Any, Any, Any]:
    """One step of `Solved`, given the base tranche `below`. The problem repeats one quote."""
    terms, surface = quote.contract, quote.bound.model
    base = quote.with_payoff(replace(quote.payoff, attach=np.zeros(len(terms.coupon))))

    def overpayment(correlation: Array) -> tuple[Array, Array]:
        """upfront + coupon * annuity - protection, which rises with correlation.

        The tranche's legs are those of its base tranche less those of the one below.
        """
        flat = replace(surface, correlations=correlation + np.zeros(surface.correlations.shape))
        values = take(priced(base.with_model(flat)).values, 0)
        totals = library_for(values).array([values.protection_leg, values.annuity, 1])
        totals *= values.outstanding * quote.payoff.detach[0]
        protection, annuity, size = totals - below
        return terms.upfront[0] + (terms.coupon[0] * annuity - protection) / size, totals

    search: Any = {"tolerance": epsilon() ** 0.75, "first_slope": slope, "extrapolate": True}
    root = find_root(overpayment, guess, 0.0, MOST_FITTED_CORRELATION, **search)
    return root.value, root.slope, root.extra
