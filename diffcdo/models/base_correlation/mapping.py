"""Base correlation for a bespoke pool, mapped from that of one or more indices.

It solves for the pool's strikes that are equivalent to an index's, at the same correlation rho:

    F(rho, index strike, index pool, T) = F(rho, bespoke strike, bespoke pool, T)

That is equation 1 of Li (2010), but only at the trade's maturity T, where he maps at every date.
"""

import datetime as dt
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol, Self, cast, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, distinct_names, listing, require_type
from diffcdo.choices import Extrapolation, MapWith, Method, Weighting, choice
from diffcdo.core.defaults import Outline
from diffcdo.core.estimate import Estimate
from diffcdo.core.layers import TrancheLoss
from diffcdo.core.payoff import Dates
from diffcdo.display import Shown
from diffcdo.engines.base import Engine
from diffcdo.market.curves import Curves
from diffcdo.market.dates import listed
from diffcdo.market.layout import Layout
from diffcdo.market.market import Market, curves_of, layout_of
from diffcdo.market.pool import Holdings, Pool, holdings_of, require_plain
from diffcdo.models.base import BoundModel, Model, Scope
from diffcdo.models.base_correlation.model import BaseCorrelation, Skew, Surface, under_skews
from diffcdo.models.copulas.gaussian import one_correlation
from diffcdo.models.parameters import Parameter
from diffcdo.models.recovery import Recovery
from diffcdo.numerics.arrays import einsum, epsilon, replace, take
from diffcdo.numerics.derivatives import implicit
from diffcdo.numerics.loops import map_each
from diffcdo.numerics.roots import find_root
from diffcdo.numerics.sizes import filled, padded_names

# The index's skew is carried down to this share of its first strike, 0.5% for 3%, and that point is
# mapped too. On Lehman's pools, twelve such points move the 0-3% by at most 0.21 points more.
_LOWEST_STRIKE = 1 / 6
_FEW_NAMES = 12  # so many are enumerated, and each spare one would double the work


class Source(NamedTuple):
    """An index that a skew is mapped from."""

    surface: Surface
    holdings: Holdings  # with no flags for spare places, which would have no derivative
    curves: Curves  # of its names that are alive, and of spare ones, so that indices share programs


class SkewMapping(eqx.Module):
    sources: tuple[Source, ...]
    method: Method = eqx.field(static=True)
    weighting: Weighting = eqx.field(static=True)
    map_with: MapWith = eqx.field(static=True)

    def after(self, years: float) -> "SkewMapping":
        """With the indices' hazards held up to the same dates."""

        def later(source: Source) -> Source:
            knots = np.maximum(source.curves.knots - years, 0)
            basis_knots = np.maximum(source.curves.basis_knots - years, 0)
            curves = source.curves._replace(knots=knots, basis_knots=basis_knots)
            return Source(source.surface.after(years), source.holdings, curves)

        return replace(self, sources=tuple(map(later, self.sources)))


class _Pool(NamedTuple):
    payoff: TrancheLoss
    curves: Curves
    engine: Engine

    @property
    def amounts(self) -> Float[Array, " name"]:
        return self.payoff.holdings.weights * (1 - self.payoff.paid(self.curves).recoveries)

    @property
    def name_losses(self) -> Float[Array, "maturity name"]:
        return self.curves.default_probabilities(self.payoff.dates.horizons) * self.amounts[None]

    @property
    def expected_loss(self) -> Float[Array, " maturity"]:
        return self.name_losses.sum(1) + epsilon() ** 2

    @property
    def usual_loss(self) -> Float[Array, ""]:
        """The loss from one default, averaged over the names in proportion to that loss."""
        return (self.amounts**2).sum() / self.amounts.sum()


class BoundMapping(BoundModel):
    claims: Any  # [index, name]: 1 for each name that counts towards an index's weight

    def expect(self, payoff: TrancheLoss, curves: Curves, engine: Engine) -> Estimate:
        pool, sources = self._bespoke(payoff, curves, engine), self.model.sources
        skews = (_mapped_skews(pool, source, self.model.method) for source in sources)
        pairs = zip(sources, skews, strict=True)
        by_index = jnp.stack([under_skews(payoff, curves, engine, s.surface, k) for s, k in pairs])
        sizes = pool.name_losses
        if self.model.weighting == "notional":
            sizes = jnp.broadcast_to(payoff.holdings.weights, sizes.shape)
        totals = einsum("in,mn->im", self.claims, sizes) + epsilon() ** 2
        weights = (totals / totals.sum(0, keepdims=True))[:, payoff.dates.maturities]
        return Estimate.exact((weights[:, None, :, None] * by_index).sum(0))

    def outline(self) -> Outline:
        return outline_of([source.surface for source in self.model.sources])

    @property
    def linear_in_names(self) -> bool:
        return False

    @property
    def recovery(self) -> Recovery | None:
        recoveries = [source.surface.recovery for source in self.model.sources]
        if len(set(map(jax.tree.structure, recoveries))) > 1:
            raise InputError("a skew needs one kind of recovery, but these indices have several")
        return recoveries[0]

    def stated_skew(self, payoff: TrancheLoss, curves: Curves, engine: Engine) -> Array | None:
        source, *others = self.model.sources
        if others or source.surface.interpolation != "correlation":
            return None
        skews = _mapped_skews(self._bespoke(payoff, curves, engine), source, self.model.method)
        return source.surface.read(take(skews, 0), payoff.detach)

    def _bespoke(self, payoff: TrancheLoss, curves: Curves, engine: Engine) -> _Pool:
        fixed = self.model.map_with == "fixed-recovery"
        return _Pool(payoff if fixed else replace(payoff, fixed_recovery=None), curves, engine)


def outline_of(surfaces: Sequence[Any]) -> Outline:
    """A mapping's outline. The search for equivalent strikes prices many times over."""
    recoveries = tuple(surface.recovery for surface in surfaces)
    return Outline("MappedBaseCorrelation", 16 * 64, recoveries, joint=False)


def _index_skew(source: Source, time: Float[Array, ""]) -> Skew:
    """The slope that is carried down is the index's, since the mapping bends a straight line."""
    surface, skew = source.surface, source.surface.skew(time)
    linear = (surface.interpolation, surface.extrapolation) == ("correlation", "linear")
    if not linear or len(skew.strikes) == 1:
        return skew
    left = jnp.maximum(skew.strikes[0] - source.holdings.realised[0], 0)
    return skew.carried_down(skew.strikes[0] - (1 - _LOWEST_STRIKE) * left)


def _mapped_skews(bespoke: _Pool, source: Source, method: Method) -> Skew:
    """The index's skew at each distinct maturity, with its strikes moved to the bespoke pool."""
    horizons = bespoke.payoff.dates.horizons
    skews = jax.vmap(_index_skew, (None, 0))(source, horizons)
    holdings = source.holdings._replace(present=source.holdings.notionals > 0)
    held = replace(bespoke.payoff, holdings=holdings, fixed_recovery=None)
    index = _Pool(held, source.curves, bespoke.engine)
    strikes = jnp.maximum(skews.strikes - held.realised[0], 0)
    mapped = (bespoke.expected_loss / index.expected_loss)[:, None] * strikes
    if method != "at-the-money":
        times = jnp.repeat(horizons, strikes.shape[1])
        nodes = (times, skews.correlations.ravel(), source.surface.recovery)
        targets = _measures(strikes.ravel(), index, nodes, method)
        mapped = _solve(mapped.ravel(), (bespoke, nodes, targets), method).reshape(strikes.shape)
    order = jnp.argsort(mapped, axis=1)  # a skew with an arbitrage can make strikes change places
    moved = (mapped + bespoke.payoff.realised[0], skews.correlations)
    return Skew(*(jnp.take_along_axis(x, order, 1) for x in moved))


def _measures(strikes: Array, pool: _Pool, nodes: Any, method: Method) -> Float[Array, " node"]:
    """What equivalent strikes have in common. It rises with the strike."""
    (times, correlations, recovery), window = nodes, pool.usual_loss
    if method == "tranche-loss":
        lower, upper = jnp.zeros_like(strikes), strikes
    else:
        # The chance of a loss beyond a strike moves in steps, so is averaged over one name's loss.
        lower, upper = strikes - window / 2, strikes + window / 2

    def layer_loss(node: tuple[Array, ...]) -> Array:
        correlation, lower, upper, time = node
        layer = pool.payoff.bare(lower[None, None], upper[None, None], Dates.single(time))
        copula = one_correlation(correlation, recovery, len(pool.curves.recoveries))
        return copula.expect(layer, pool.curves, pool.engine).mean[0, 0, 0]

    losses = map_each(layer_loss, (correlations, jnp.maximum(lower, 0), upper, times))
    if method == "tranche-loss":
        return losses / jnp.repeat(pool.expected_loss, len(strikes) // len(pool.expected_loss))
    return (jnp.minimum(lower, 0) - losses) / window


def _solve(guess: Array, args: tuple[_Pool, Any, Array], method: Method) -> Array:
    """The bespoke strikes at which `_measures` meets its targets, or else the nearest ones."""

    def gaps(strikes: Float[Array, "node 1"], args: Any) -> Array:
        pool, nodes, targets = args
        return (_measures(strikes[:, 0], pool, nodes, method) - targets)[:, None]

    fixed = jax.lax.stop_gradient(args)
    least = 0.0 if method == "tranche-loss" else -fixed[0].usual_loss / 2
    start, tolerance = guess[:, None], epsilon() ** 0.8
    root = find_root(lambda k: (gaps(k, fixed), None), start, least, 1.0, tolerance=tolerance)
    found = jnp.abs(root.residual) < epsilon() ** 0.5
    return jnp.where(found, implicit(gaps, root.value, args), root.value)[:, 0]


@runtime_checkable
class Fitted(Protocol):
    """A `Fit`, which models cannot import."""

    model: Any
    market: Any
    quotes: Any
    engine: Any


class ReferenceIndex(Shown):
    """An index's base correlations, with the pool and the market that they were fitted in.

    Args:
        surface: the index's `BaseCorrelation`. Or else its `Fit`, which has the pool and the market
            too, and lets `Greeks.quote01` reach the index's quotes.
        pool: the index's names.
        market: the one that the surface was fitted in, with its index basis.
        names: where there are several indices, the bespoke names that count towards this one's
            weight. By default, its own members.

    Examples:
        >>> print(dc.ReferenceIndex(fit.model, pool, fit.market).names)
        ('A', 'B', 'C', 'D', 'E', 'F')
    """

    surface: BaseCorrelation
    pool: Pool
    market: Market
    names: tuple[str, ...] = eqx.field(static=True)
    _quotes: Any = eqx.field(repr=False)  # those of the fit, if it was given. No price reads them
    _engine: Engine | None = eqx.field(repr=False)

    def __init__(
        self,
        surface: BaseCorrelation | Fitted,
        pool: Pool | None = None,
        market: Market | None = None,
        *,
        names: Iterable[str] | None = None,
    ) -> None:
        self._quotes = self._engine = None
        if isinstance(fit := surface, Fitted):
            if pool is not None or market is not None:
                raise InputError("a Fit has its own pool and market, so give neither with it")
            require_type("the fit's model", fit.model, BaseCorrelation, "a BaseCorrelation")
            surface, pool, market = fit.model, fit.quotes.pool, fit.market
            self._quotes, self._engine = fit.quotes, fit.engine
        require_type("surface", surface, BaseCorrelation, "a BaseCorrelation, such as `fit.model`")
        require_plain(cast(Pool, pool), "an index")
        require_type("market", market, Market, "a Market, such as `fit.market`")
        self.surface, self.pool, self.market = cast(Any, (surface, pool, market))
        self.names = self.pool.names if names is None else distinct_names(names)


class MappedBaseCorrelation(Model):
    """Each index strike's correlation, moved to the bespoke strike that is equivalent to it at the
    trade's maturity. Li (2010, equation 1) maps at every date instead. It can give negative deltas,
    and arbitrage.

    Args:
        indices: one or more, each a `Fit` or a `ReferenceIndex`. Their markets stay still when the
            bespoke pool's market moves.
        method: what equivalent strikes share. "tranche-loss": their base tranche's share of the
            pool's expected loss. "probability": the chance of a loss beyond them. "at-the-money":
            their ratio to the pool's expected loss.
        weighting: prices under several indices are averaged, by the "notional" of the names that
            belong to each, or by their "risk", which is their expected loss.
        map_with: for a fixed-recovery tranche, whether the pool is mapped with its names'
            "market-recovery", or with the contract's "fixed-recovery".
        extrapolation: below the first mapped strike, which is where a riskier pool's equity lies.
            "linear" carries the index's first slope down, within 0 and 1. "flat" does not, and so
            leaves that equity unmapped. It stands in place of each surface's own.

    Examples:
        >>> mapped = dc.MappedBaseCorrelation(fit)
        >>> value = dc.price(tranches, market.shocked(proportion=0.5), mapped)
        >>> print(value.par_spread.round(4))
        [0.1713 0.1079]
    """

    indices: tuple[ReferenceIndex, ...]
    method: Method = eqx.field(static=True)
    weighting: Weighting = eqx.field(static=True)
    map_with: MapWith = eqx.field(static=True)
    extrapolation: Extrapolation = eqx.field(static=True)

    def __init__(
        self,
        indices: ReferenceIndex | Fitted | Iterable[ReferenceIndex | Fitted],
        method: Method = "tranche-loss",
        *,
        weighting: Weighting = "notional",
        map_with: MapWith = "market-recovery",
        extrapolation: Extrapolation = "linear",
    ) -> None:
        given = listed(indices)
        self.indices = tuple(ReferenceIndex(x) if isinstance(x, Fitted) else x for x in given)
        for index in self.indices or [None]:
            require_type("each index", index, ReferenceIndex, "a Fit or a ReferenceIndex")
        self.method = choice("method", method, Method)
        self.weighting = choice("weighting", weighting, Weighting)
        self.map_with = choice("map_with", map_with, MapWith)
        self.extrapolation = choice("extrapolation", extrapolation, Extrapolation)

    def bind(self, scope: Scope) -> BoundMapping:
        self._require_one_index_each(list(dict.fromkeys(scope.names)))
        mapping = self.resolve(scope.layout)
        claims = np.array([np.isin(scope.names, index.names) for index in self.indices], float)
        return BoundMapping(mapping.after(scope.elapsed) if scope.elapsed else mapping, claims)

    def outline(self) -> Outline:
        """The indices' pools are priced too, so an engine's plan must suit them."""
        pools = []
        for index in self.indices:
            alive, holdings = holdings_of(index.pool.names, index.pool.notionals, index.market)
            recoveries = take(index.market.recoveries, layout_of(index.market).rows(alive))
            pools.append((holdings.notionals, recoveries))
        surfaces = [index.surface for index in self.indices]
        strikes = tuple(strike for surface in surfaces for strike in surface.strikes)
        return outline_of(surfaces)._replace(other_pools=tuple(pools), other_strikes=strikes)

    def parameter_specs(self) -> list[Parameter]:
        by_index = enumerate(index.surface.parameter_specs() for index in self.indices)
        return [each.within("indices", k, "surface") for k, own in by_index for each in own]

    def moved_to(self, date: dt.date) -> Self:
        indices = (replace(x, market=x.market.moved_to(date)) for x in self.indices)
        return replace(self, indices=tuple(indices))

    def _require_one_index_each(self, names: list[str]) -> None:
        if len(self.indices) == 1:
            return
        claims = [set(index.names) for index in self.indices]
        counts = {name: sum(name in claim for claim in claims) for name in names}
        for verdict, culprits in (
            ("no index has", [name for name in names if counts[name] == 0]),
            ("several indices have", [name for name in names if counts[name] > 1]),
        ):
            if culprits:
                raise InputError(
                    f"the weights need each name in one index, but {verdict} {listing(culprits)}: "
                    "set the `names` of each ReferenceIndex"
                )

    def resolve(self, layout: Layout) -> SkewMapping:
        sources = tuple(_source(index, layout, self.extrapolation) for index in self.indices)
        return SkewMapping(sources, self.method, self.weighting, self.map_with)


def _source(index: ReferenceIndex, bespoke: Layout, extrapolation: Extrapolation) -> Source:
    layout = layout_of(index.market)
    if layout.date != bespoke.date:
        raise InputError(
            f"an index's market is for {layout.date}, but the pool's for {bespoke.date}"
        )
    alive, holdings = holdings_of(index.pool.names, index.pool.notionals, index.market)
    size = padded_names(len(alive), coarse=True) if len(alive) > _FEW_NAMES else len(alive)
    curves = curves_of(index.market, layout).select(layout.rows(alive)[filled(len(alive), size)])
    surface = replace(index.surface.resolve(layout), extrapolation=extrapolation)
    return Source(surface, holdings.resized(size)._replace(present=None), curves)
