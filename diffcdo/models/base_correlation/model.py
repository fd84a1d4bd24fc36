"""Base correlation: a Gaussian copula of its own for each strike and maturity.

Each tranche is the difference of two that attach at 0.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffcdo.checks import InputError, Numbers, concrete, numbers
from diffcdo.choices import Extrapolation, Interpolation, choice
from diffcdo.core.defaults import Outline
from diffcdo.core.estimate import Estimate
from diffcdo.core.layers import TrancheLoss
from diffcdo.core.payoff import Expected
from diffcdo.engines.base import Engine
from diffcdo.market.curves import Curves
from diffcdo.market.dates import DateLike, Maturity, knot_times, to_maturities
from diffcdo.market.layout import Layout
from diffcdo.models.base import BoundModel, Fitting, Model, Scope
from diffcdo.models.copulas.gaussian import (
    CORRELATION_RULE,
    FITTED_CORRELATIONS,
    MOST_CORRELATION,
    one_correlation,
)
from diffcdo.models.parameters import Parameter
from diffcdo.models.recovery import Recovery, checked_recovery
from diffcdo.numerics.arrays import (
    BASIS_POINT,
    einsum,
    epsilon,
    library_for,
    on_device,
    on_host,
    replace,
)
from diffcdo.numerics.interpolation import concave_spline, linear
from diffcdo.numerics.loops import map_where


class Skew(NamedTuple):
    strikes: Float[Array, "*maturity strike"]
    correlations: Float[Array, "*maturity strike"]

    def at(self, strike: Float[Array, ""], extrapolation: Extrapolation) -> Float[Array, ""]:
        """One maturity's correlation: linear between the strikes, and flat above the last.

        Below the first it is flat, or else "linear", and then held within 0 and 1:

            rho(K) = rho_1 + (K - K_1) (rho_2 - rho_1) / (K_2 - K_1)
        """
        correlation = linear(strike, *self)
        if extrapolation == "flat" or len(self.strikes) == 1:
            return correlation
        below = jnp.where(strike < self.strikes[0], strike - self.strikes[0], 0)
        carried = correlation + self.first_slope * below
        held = jnp.clip(jax.lax.stop_gradient(carried), 0, MOST_CORRELATION)
        return jnp.where(carried == held, carried, held)  # `clip` would halve a slope at a bound

    @property
    def first_slope(self) -> Float[Array, ""]:
        width, rise = (x[1] - x[0] for x in self)
        apart = width > 64 * epsilon()  # a mapping can take two strikes to the same one
        return jnp.where(apart, rise / jnp.where(apart, width, 1), 0)

    def carried_down(self, strike: Float[Array, ""]) -> "Skew":
        """With one more point on the line of its first slope: at this lower strike, or where the
        line reaches 0 or 1, if that comes first."""
        first, correlation = self.strikes[0], self.at(strike, "linear")
        bounded = ((correlation <= 0) | (correlation >= MOST_CORRELATION)) & (self.first_slope != 0)
        run = (correlation - self.correlations[0]) / jnp.where(bounded, self.first_slope, 1)
        point = (jnp.where(bounded, first + run, strike), correlation)
        return Skew(*map(jnp.append, point, self))


class Surface(eqx.Module):
    times: Any
    strikes: Any
    correlations: Any  # [maturity, strike]
    recovery: Recovery | None
    interpolation: Interpolation = eqx.field(static=True)
    extrapolation: Extrapolation = eqx.field(static=True)

    def skew(self, time: Float[Array, ""]) -> Skew:
        by_strike = jax.vmap(linear, (None, None, 1))
        return Skew(self.strikes, by_strike(time, self.times, self.correlations))

    def read(self, skew: Skew, strikes: Float[Array, " strike"]) -> Float[Array, " strike"] | None:
        """The correlations of one of its skews, unless a spline of losses lies between those."""
        if self.interpolation != "correlation":
            return None
        return jax.vmap(lambda strike: skew.at(strike, self.extrapolation))(strikes)

    def after(self, years: float) -> "Surface":
        return replace(self, times=self.times - years)


def surface_outline(recovery: Recovery | None) -> Outline:
    """It runs a copula for each strike, of which there are usually a few."""
    return Outline("BaseCorrelation", 4 * 64, (recovery,), joint=False)


class BoundSurface(BoundModel):
    def expect(self, payoff: TrancheLoss, curves: Curves, engine: Engine) -> Estimate:
        skews = jax.vmap(self.model.skew)(payoff.dates.horizons)
        return Estimate.exact(under_skews(payoff, curves, engine, self.model, skews))

    def outline(self) -> Outline:
        return surface_outline(self.model.recovery)

    @property
    def linear_in_names(self) -> bool:
        return self.model.interpolation == "correlation"

    @property
    def prices_apart(self) -> bool:
        """A spline needs all its nodes for any strike."""
        return self.model.interpolation == "correlation"

    def stated_skew(self, payoff: TrancheLoss, curves: Curves, engine: Engine) -> Array | None:
        return self.model.read(self.model.skew(payoff.dates.horizons[0]), payoff.detach)


class _Bases(NamedTuple):
    """Tranches that attach at 0."""

    strikes: Float[Array, " base"]
    correlations: Float[Array, " base"]
    maturities: Int[Array, " base"]
    wanted: Bool[Array, "base side"]


def under_skews(
    payoff: TrancheLoss, curves: Curves, engine: Engine, surface: Surface, skews: Skew
) -> Expected:
    """The tranches' expected payoffs, given the skew at each distinct maturity."""
    strikes, sides = jnp.append(payoff.attach, payoff.detach), 1 + payoff.amortises
    maturities = jnp.tile(payoff.dates.maturities, 2)
    own_skews = Skew(*(x[maturities] for x in skews))
    correlations = jax.vmap(lambda skew, k: skew.at(k, surface.extrapolation))(own_skews, strikes)
    firsts = payoff.first_equal(strikes, maturities)
    wanted = jnp.tile((firsts == jnp.arange(len(firsts)))[:, None], (1, sides))
    bases = _Bases(strikes, correlations, maturities, wanted)

    def one_base(base: _Bases) -> Float[Array, "side date"]:
        alone = replace(payoff, attach=jnp.zeros(1), detach=base.strikes[None])
        lower, upper = (jnp.where(base.wanted[:, None], k, 0) for k in alone.strikes())
        layers = payoff.bare(lower, upper, payoff.dates._replace(maturities=base.maturities[None]))
        copula = one_correlation(base.correlations, surface.recovery, len(curves.recoveries))
        return copula.expect(layers, curves, engine).mean[:, 0]

    if surface.interpolation == "correlation":
        amounts = map_where(wanted[:, 0], one_base, bases)[firsts]
    else:
        # Losses come from the skew's own strikes. Recoveries still take the correlation between.
        (count, each), losses_only = skews.strikes.shape, jnp.arange(sides)[None] == 0
        own = (jnp.repeat(jnp.arange(count), each), jnp.repeat(losses_only, count * each, axis=0))
        nodes = _Bases(skews.strikes.ravel(), skews.correlations.ravel(), *own)
        recoveries = bases._replace(wanted=wanted & ~losses_only)
        both = jax.tree.map(lambda *x: jnp.concatenate(x), recoveries, nodes)
        amounts = map_where(both.wanted.any(1), one_base, both)
        at_nodes = amounts[len(strikes) :, 0].reshape(count, each, -1)
        curve = jax.vmap(_base_loss_curve(payoff, payoff.paid(curves), surface))
        losses = curve(strikes, skews.strikes[maturities], at_nodes[maturities])
        amounts = amounts[firsts].at[:, 0].set(losses)
    below, above = jnp.split(amounts, 2)
    return payoff.fractions(jnp.moveaxis(above - below, 0, 1))


def _base_loss_curve(payoff: TrancheLoss, curves: Curves, surface: Surface) -> Callable[..., Array]:
    """Gives a base tranche's expected loss by date, from those at some nodes. The spline runs from
    nothing at a strike of 0 to the pool's expected loss at its greatest loss."""
    weights, lost = payoff.holdings.weights, payoff.realised[0]
    amounts = weights * (1 - curves.recoveries)
    pool = einsum("dn,n->d", curves.default_probabilities(payoff.dates.times), amounts)
    stochastic = surface.recovery is not None and payoff.fixed_recovery is None
    greatest = (weights if stochastic else amounts).sum()

    def at(strike: Array, nodes: Float[Array, " node"], losses: Float[Array, "node date"]) -> Array:
        x = jnp.concatenate([jnp.zeros(1), jnp.clip(nodes - lost, 0, greatest), greatest[None]])
        y = jnp.concatenate([jnp.zeros_like(pool)[None], losses, pool[None]])
        return jax.vmap(concave_spline, (None, None, 1))(jnp.maximum(strike - lost, 0), x, y)

    return at


class BaseCorrelation(Model):
    """Prices a tranche as the difference of two tranches that attach at 0, each with its own
    correlation (McGinty, Beinstein, Ahluwalia and Watts, 2004).

    A trade uses the correlations of its own maturity at all its dates. They are linear in time
    between the maturities given, and flat beyond them. Give no points for a model that is to be
    calibrated.

    Args:
        strikes: rising detachments, as fractions.
        maturities: rising tenors or dates.
        correlations: by maturity and strike. For one maturity, a flat list will do. A strike of
            100% needs none, so there 0 or 1 stands for a blank, and takes that of the one below.
        recovery: a stochastic recovery. By default, each name's is fixed at the market's.
        interpolation: between strikes. "correlation" is linear, and flat above the last.
            "expected-loss" is a spline through the base tranches' losses, from nothing at 0 to the
            pool's own at its greatest loss. It adds no arbitrage across strikes.
        extrapolation: of the correlation below the first strike. It is "flat", or "linear" with the
            slope between the first two strikes, within 0 and 1.

    Examples:
        >>> model = dc.BaseCorrelation([0.1, 0.25], "5Y", [0.35, 0.45])
        >>> print(dc.price(tranches, market, model).par_spread.round(4))
        [0.1386 0.0938]
    """

    correlations: Float[Array, "maturity strike"] | None
    recovery: Recovery | None
    interpolation: Interpolation = eqx.field(static=True)
    strikes: tuple[float, ...] = eqx.field(static=True)
    maturities: tuple[Maturity, ...] = eqx.field(static=True)
    extrapolation: Extrapolation = eqx.field(static=True)
    _required, _dated = ("correlations",), ("maturities",)

    def __init__(
        self,
        strikes: Numbers | None = None,
        maturities: DateLike | Iterable[DateLike] | None = None,
        correlations: Numbers | None = None,
        *,
        recovery: Recovery | None = None,
        interpolation: Interpolation = "correlation",
        extrapolation: Extrapolation = "flat",
    ) -> None:
        self.recovery = checked_recovery(recovery)
        self.interpolation = choice("interpolation", interpolation, Interpolation)
        self.extrapolation = choice("extrapolation", extrapolation, Extrapolation)
        self.strikes, self.maturities, self.correlations = (), (), None
        if strikes is None and maturities is None and correlations is None:
            return
        if strikes is None or maturities is None or correlations is None:
            raise InputError("give a BaseCorrelation strikes, maturities and correlations, or none")
        rule = "a fraction above 0 and at most 1 (3% is 0.03)"
        numbers("strikes", strikes, lambda k: (k > 0) & (k <= 1), rule)
        known = concrete(strikes)
        if known is None or known.ndim > 1 or not known.size or (np.diff(known.ravel()) <= 0).any():
            raise InputError(f"strikes must be plain numbers in rising order, not {strikes}")
        self.strikes = tuple(known.ravel().tolist())
        self.maturities = to_maturities(maturities, "maturities")
        valid, rule = CORRELATION_RULE
        grid = numbers("correlations", correlations, lambda c: valid(c) | self._blank(c), rule)
        self.correlations = jnp.atleast_2d(grid)
        shape = (len(self.maturities), len(self.strikes))
        if self.correlations.shape != shape:
            raise InputError(
                f"correlations has shape {grid.shape}, but must have shape {shape}: "
                "a row for each maturity and a column for each strike"
            )

    def _blank(self, correlations: Any) -> Any:
        """True for a 0 or a 1 at a last strike of 100%, which is how vendors fill that column."""
        if len(self.strikes) < 2 or correlations.shape[-1:] != (len(self.strikes),):
            return False
        whole = np.broadcast_to(np.array(self.strikes) == 1, correlations.shape)
        return whole & ((correlations == 0) | (correlations == 1))

    def resolve(self, layout: Layout) -> Surface:
        self.require_parameters()
        times = np.array(knot_times(self.maturities, layout.date, layout.conventions))
        grid: Any = self.correlations
        if self.strikes[-1] == 1:
            xp = library_for(grid := on_host(grid))
            grid = xp.where(self._blank(grid), xp.roll(grid, 1, 1), grid)
        ways = (self.interpolation, self.extrapolation)
        return Surface(times, np.array(self.strikes), grid, self.recovery, *ways)

    def bind(self, scope: Scope) -> BoundSurface:
        return BoundSurface(self.resolve(scope.layout).after(scope.elapsed))

    def refined_for(self, other: Any, layout: Layout) -> Self:
        """Being linear between its points, it is unchanged by more of them."""
        if type(other) is not type(self) or self.interpolation != "correlation":
            return self
        own, strikes = self.resolve(layout), tuple(sorted({*self.strikes, *other.strikes}))
        if self.extrapolation == "linear" and strikes[0] < self.strikes[0]:
            return self
        ends = {
            t: end
            for x in (other, self)
            for t, end in zip(x.resolve(layout).times, x.maturities, strict=True)
        }
        times = sorted(ends)
        by_strike = [np.interp(strikes, own.strikes, row) for row in np.asarray(own.correlations)]
        grid = np.transpose([np.interp(times, own.times, x) for x in np.transpose(by_strike)])
        maturities = tuple(ends[time] for time in times)
        return replace(self, strikes=strikes, maturities=maturities, correlations=on_device(grid))

    def outline(self) -> Outline:
        nodes = self.strikes if self.interpolation == "expected-loss" else ()
        return surface_outline(self.recovery)._replace(other_strikes=nodes)

    def parameter_specs(self) -> list[Parameter]:
        return [Parameter(("correlations",), "skew", FITTED_CORRELATIONS)]

    def fitting(self) -> Fitting:
        tolerance = max(0.01 * BASIS_POINT, 100 * epsilon())
        return Fitting("bootstrap", tolerance=tolerance, within_bid_ask=False)
