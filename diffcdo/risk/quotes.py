"""Derivatives of the hazards and of hedges, through the bootstrap. None of them needs a model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import is_traced
from diffcdo.market.curves import Curves
from diffcdo.market.hazards import bootstrap_jacobian, by_hazard, curve_legs
from diffcdo.market.legs import Legs
from diffcdo.market.market import Market, curves_of, layout_of, quoting_of
from diffcdo.market.quoting import Quoting
from diffcdo.numerics.arrays import BASIS_POINT, einsum, library_for, on_host, take
from diffcdo.numerics.programs import program
from diffcdo.numerics.sizes import filled, padded_names
from diffcdo.products.contract import Contract

_COUPONS = (0.01, 0.05)  # the standard ones, of investment grade and of high yield


class QuoteSlopes(NamedTuple):
    hazards: Float[Array, "name tenor tenor"]  # of each of a name's hazards, in each of its spreads
    by_target: Float[Array, "name tenor tenor"]  # likewise, in each of `Quoting.targets`
    levels: Float[Array, "name tenor"]  # the spreads, with NaN where there is none


def quote_slopes(curves: Curves, quoting: Quoting) -> QuoteSlopes:
    """The bootstrap solves matched(hazards) = targets(spreads). So the hazards' slopes are

    (d matched / d hazards)^-1 (d targets / d spreads).
    """
    levels, matched, targets = on_host(_both_sides(curves, quoting.in_spreads()))
    xp, misses = library_for(levels), on_host(quoting.misses)
    quoted = ~xp.isnan(levels)
    missed = np.zeros(quoted.shape, bool) if misses is None else misses != 0
    by_target = xp.linalg.inv(bootstrap_jacobian(matched, quoted, missed))
    by_target *= (quoted & ~missed)[:, None]
    return QuoteSlopes(by_target * targets[:, None], by_target, levels)


def market_slopes(market: Market) -> Float[Array, "name tenor tenor"]:
    """`QuoteSlopes.hazards`, for every name of a market."""
    layout, count = layout_of(market), len(market.names)
    rows = filled(count, padded_names(count))
    found = quote_slopes(
        curves_of(market, layout).select(rows), quoting_of(market, layout).select(rows)
    )
    return take(found.hazards, slice(count))


@program
def _both_sides(curves: Curves, quoting: Quoting) -> tuple[Array, Array, Array]:
    """The spreads, and the slopes of what is matched and of the targets."""
    terms = (curves.unadjusted(), quoting.schedules, quoting.conventions)
    matched, slopes = by_hazard(quoting.matched_by, *terms)
    levels = quoting.levels(curves, matched)
    _, targets = jax.jvp(lambda x: quoting.targets(curves, x), (levels,), (jnp.ones_like(levels),))
    return levels, slopes, targets


def cs01_of(
    by_hazard: Float[Array, "*trade name tenor"], slopes: Float[Array, "name tenor tenor"]
) -> Array:
    by_hazard, slopes = on_host((by_hazard, slopes))
    product = einsum if is_traced((by_hazard, slopes)) else np.einsum
    return BASIS_POINT * product("...nk,nkq->...nq", by_hazard, slopes)


@program
def through_bootstrap(
    by_hazard: Float[Array, "trade name tenor"],
    curves: Curves,
    quoting: Quoting,
    slopes: QuoteSlopes,
) -> tuple[Float[Array, "trade name"], Float[Array, "trade knot"]]:
    """What a derivative in the hazards adds to those in the recoveries and in the rates, each of
    which opens a gap between the targets and what is matched."""

    def gaps(recoveries: Array, rates: Array) -> Array:
        moved = curves._replace(recoveries=recoveries, rates=rates)
        return quoting.targets(moved, slopes.levels) - quoting.matched(moved)

    by_target = einsum("tnk,nkq->tnq", by_hazard, slopes.by_target)
    return jax.vmap(jax.vjp(gaps, curves.recoveries, curves.rates)[1])(by_target)


class Hedges(NamedTuple):
    notionals: Float[Array, "trade name"]
    parallel: Float[Array, " trade"]
    proportional: Float[Array, " trade"]
    traded: Float[Array, " trade"]


@program
def hedges(
    contract: Contract, curves: Curves, slopes: QuoteSlopes, cs01: Array, coupon: Any
) -> Hedges:
    """The protection to sell, to each trade's maturity, that offsets a move of the quotes. All is
    at par but the traded index, which has this coupon, or for NaN the nearer standard one."""
    weights, maturities = contract.payoff.holdings.weights, contract.maturities

    def legs(hazards: Array, members: Array) -> Legs:
        moved = curves._replace(hazards=hazards, members=members)
        return curve_legs(moved, contract.schedules, contract.conventions)

    def slope(move: Array, members: Array) -> tuple[Legs, Legs]:
        change = einsum("nkq,nq->nk", slopes.hazards, move)
        return jax.jvp(lambda hazards: legs(hazards, members), (curves.hazards,), (change,))

    def at_coupon(coupon: Array, change: Legs) -> Array:
        return BASIS_POINT * (change.protection - coupon * change.annuity)

    def at_par(now: Legs, change: Legs) -> Array:
        return at_coupon(now.protection / now.annuity, change)

    # Each name's CDS takes no index basis. The index moves in parallel, and then in proportion.
    moves = jnp.stack([jnp.ones_like(slopes.levels)] * 2 + [jnp.nan_to_num(slopes.levels)])
    found = jax.vmap(slope)(moves, np.array([0, 1, 1])[:, None] * curves.members[None])
    index = jax.tree.map(lambda x: einsum("n,cnm->cm", weights / weights.sum(), x[1:]), found)
    risks, index_risks = einsum("tnk,cnk->ct", cs01, moves[1:]), at_par(*index)[:, maturities]
    # Spreads of 0 do not move in proportion. Their limit, as they fall together, is parallel.
    still = jnp.abs(index_risks[1:]) <= 1e-12 * jnp.abs(index_risks[:1])
    changes = jnp.where(still, risks[:1], risks) / jnp.where(still, index_risks[:1], index_risks)
    now, change = take(index, 0)
    standard = jnp.where(now.protection / now.annuity < np.mean(_COUPONS), *_COUPONS)
    traded = (
        risks[0] / at_coupon(jnp.where(jnp.isnan(coupon), standard, coupon), change)[maturities]
    )
    return Hedges(
        cs01.sum(2) / at_par(*take(found, 0)).T[maturities], changes[0], changes[1], traded
    )
