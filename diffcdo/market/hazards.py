"""The hazards at which CDS are fair, for all names at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffcdo.market.curves import Curves
from diffcdo.market.dates import Conventions
from diffcdo.market.legs import Legs, cds_legs
from diffcdo.market.schedule import Schedule
from diffcdo.numerics.arrays import epsilon, library_for, nan_unless, repeated
from diffcdo.numerics.derivatives import implicit
from diffcdo.numerics.roots import Root, find_root

MOST_HAZARD = 1e4

Hazards = Float[Array, "name tenor"]
ByHazard = Float[Array, "name tenor hazard"]
Flags = Bool[Array, "name tenor"]  # which of the quotes are given, or are missed


class Contracts(NamedTuple):
    """The terms at which CDS are fair. Both are NaN where there is no quote."""

    running: Float[Array, "name tenor"]
    upfront: Float[Array, "name tenor"]

    def filled(self) -> tuple["Contracts", Flags]:
        """The contracts with 0 in place of NaN, and which of them are quoted."""
        quoted = ~jnp.isnan(self.running + self.upfront)
        return Contracts(*(jnp.where(quoted, term, 0) for term in self)), quoted

    def value(self, legs: Legs) -> Array:
        return legs.protection - self.running * legs.annuity - self.upfront


def curve_legs(curves: Curves, schedules: Schedule, conventions: Conventions) -> Legs:
    """Every name's CDS at every tenor."""
    return jax.vmap(lambda s: cds_legs(curves, s, conventions), out_axes=1)(schedules)


def flat_legs(
    hazards: Hazards, curves: Curves, schedules: Schedule, conventions: Conventions
) -> Legs:
    """As `curve_legs`, but each CDS has one hazard of its own for its whole life."""

    def one(hazard: Array, schedule: Schedule) -> Legs:
        flat = curves._replace(hazards=hazard[:, None], knots=curves.knots[-1:])
        return cds_legs(flat, schedule, conventions)

    return jax.vmap(one, (1, 0), 1)(hazards, schedules)


def flat_hazards(
    curves: Curves, schedules: Schedule, contracts: Contracts, conventions: Conventions
) -> Hazards:
    """The hazards of `flat_legs` at which each contract is fair, or NaN."""
    contracts, quoted = contracts.filled()
    problem = (curves, schedules, contracts)
    fixed = jax.lax.stop_gradient(problem)

    def values(hazards: Float[Array, "name tenor 1"], problem: Any) -> Array:
        curves, schedules, contracts = problem
        legs = flat_legs(hazards[..., 0], curves, schedules, conventions)
        return contracts.value(legs)[..., None]

    guess = _first_guess(fixed[0]._replace(knots=fixed[1].ends[:, -1]), fixed[2])
    root = _hazard_root(lambda h: values(h, fixed), guess[..., None])
    hazards = implicit(values, root.value, problem)[..., 0]
    return jnp.where(quoted & _met(root.residual[..., 0], fixed[2]), hazards, jnp.nan)


def _hazard_root(value: Callable[[Array], Array], guess: Array, slope: Any = jnp.nan) -> Root:
    """The hazards, from 0 to the greatest allowed, at which contracts are worth nothing."""
    ends, tolerance = (0.0, MOST_HAZARD), epsilon() / 16
    return find_root(
        lambda h: (value(h), None), guess, *ends, tolerance=tolerance, first_slope=slope
    )


def _first_guess(curves: Curves, contracts: Contracts) -> Hazards:
    """The credit triangle: hazard = spread / (1 - recovery), with upfronts spread over the life."""
    spreads = contracts.running + contracts.upfront / jnp.maximum(curves.knots, 0.01)[None]
    return jnp.maximum(jnp.nan_to_num(spreads), 0) / (1 - curves.recoveries[:, None])


def piecewise_hazards(
    curves: Curves, schedules: Schedule, contracts: Contracts, conventions: Conventions
) -> tuple[Hazards, Flags]:
    """Hazards that are flat between each name's quotes, and the quotes that they miss.

    Where a quote is out of reach, the hazard stays at the nearer end of its range.
    """
    contracts, quoted = contracts.filled()
    problem = (curves, schedules, contracts, quoted)
    hazards, missed = _search(jax.lax.stop_gradient(problem), conventions)

    def values(hazards: Hazards, problem: Any) -> Array:
        curves, schedules, contracts, quoted, missed = problem
        legs = curve_legs(curves._replace(hazards=hazards), schedules, conventions)
        return jnp.where(quoted & ~missed, contracts.value(legs), 0)

    def jacobian(hazards: Hazards, problem: Any) -> ByHazard:
        curves, schedules, contracts, quoted, missed = problem
        solved = curves._replace(hazards=hazards)
        _, slopes = by_hazard(contracts.value, solved, schedules, conventions)
        return bootstrap_jacobian(slopes, quoted, missed)

    hazards = implicit(values, hazards, (*problem, missed), jacobian=jacobian)
    valid = (curves.recoveries >= 0) & (curves.recoveries < 1) & quoted.any(1)
    return nan_unless(valid[:, None], hazards), missed


def by_hazard(
    figure: Callable[[Legs], Array], curves: Curves, schedules: Schedule, conventions: Conventions
) -> tuple[Float[Array, "name tenor"], ByHazard]:
    """A figure of each CDS, and its slopes. Each tenor has its own copy of the hazards, so that one
    gradient gives them all."""

    def legs(hazards: Hazards, schedule: Schedule) -> Legs:
        return cds_legs(curves._replace(hazards=hazards), schedule, conventions)

    copies = repeated(curves.hazards, len(schedules.ends))
    found, pull_back = jax.vjp(lambda x: figure(jax.vmap(legs, out_axes=1)(x, schedules)), copies)
    return found, pull_back(jnp.ones_like(found))[0].swapaxes(0, 1)


def bootstrap_jacobian(slopes: ByHazard, quoted: Any, missed: Any) -> ByHazard:
    """That of the conditions that fix a name's hazards. A quote is matched, and has these `slopes`.
    With no quote, a hazard equals the next one, or after the last quote the one before. Where the
    quote was missed, the hazard is held."""
    xp, size = library_for((slopes, quoted, missed)), quoted.shape[1]
    own, after, before = (np.eye(size, k=k)[None] for k in (0, 1, -1))
    before_last = (quoted[:, ::-1].cumsum(1)[:, ::-1] > 0)[..., None]
    rows = xp.where(quoted[..., None], slopes, own - xp.where(before_last, after, before))
    rows = xp.where(missed[..., None], own, rows)
    return rows + own * (rows == 0)  # a hazard after certain default has no effect, and is held


def _search(problem: Any, conventions: Conventions) -> tuple[Hazards, Flags]:
    """Bootstraps one tenor at a time, shortest first."""
    curves, schedules, contracts, quoted = problem
    tenors = jnp.arange(quoted.shape[1])

    def add_tenor(carry: tuple[Array, Array], step: Any) -> tuple[tuple[Array, Array], Array]:
        (hazards, solved), (tenor, schedule, (contract, quoted, guess)) = carry, step

        def value(hazard: Array) -> Array:
            trial = curves._replace(hazards=jnp.where(solved, hazards, hazard[:, None]))
            legs = cds_legs(trial, schedule, conventions)
            return jnp.where(quoted, contract.value(legs), 0)

        # The guess is an average hazard h to the maturity T, so the unsolved span gets the rest of
        # hT. The value's slope in that span's hazard is about LGD * span * discount * survival.
        spans, maturity = solved * jnp.diff(curves.knots, prepend=0.0)[None], curves.knots[tenor]
        span, so_far = jnp.maximum(maturity - spans.sum(1), 0.01), (hazards * spans).sum(1)
        slope = (1 - curves.recoveries) * span * curves.discount(maturity - span / 2)
        root = _hazard_root(value, (guess * maturity - so_far) / span, slope * jnp.exp(-so_far))
        hazards = jnp.where(quoted[:, None] & ~solved, root.value[:, None], hazards)
        solved |= quoted[:, None] & (tenors <= tenor)[None]
        return (hazards, solved), ~_met(root.residual, contract)

    start = (jnp.zeros(quoted.shape), jnp.zeros_like(quoted))
    columns = jax.tree.map(jnp.transpose, (contracts, quoted, _first_guess(curves, contracts)))
    (hazards, _), missed = jax.lax.scan(add_tenor, start, (tenors, schedules, columns))
    return hazards, missed.T


def _met(residuals: Array, contracts: Contracts) -> Array:
    return jnp.abs(residuals) <= 256 * epsilon() * (1 + contracts.running)
