"""Base correlation for a bespoke pool, mapped from that of one or more indices."""

import datetime as dt
from collections.abc import Iterable
from typing import Self

import equinox as eqx
import numpy as np

from diffcdo.checks import InputError, distinct_names, listing, require_type
from diffcdo.choices import MapWith, Method, Weighting, choice
from diffcdo.core.defaults import Outline
from diffcdo.display import Shown
from diffcdo.market.dates import listed
from diffcdo.market.holdings import holdings_of
from diffcdo.market.layout import Layout
from diffcdo.market.market import Market, curves_of, layout_of
from diffcdo.market.pool import Pool, require_plain
from diffcdo.models.base import Model, Scope
from diffcdo.models.base_correlation.mapping import BoundMapping, SkewMapping, Source, outline_of
from diffcdo.models.base_correlation.model import BaseCorrelation
from diffcdo.models.parameters import Parameter
from diffcdo.numerics.arrays import take
from diffcdo.numerics.modules import replace


class ReferenceIndex(Shown):
    """An index's base correlations, with the pool and the market that they were fitted in.

    Args:
        surface: the index's `BaseCorrelation`.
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

    def __init__(
        self,
        surface: BaseCorrelation,
        pool: Pool,
        market: Market,
        *,
        names: Iterable[str] | None = None,
    ) -> None:
        require_type("surface", surface, BaseCorrelation, "a BaseCorrelation, such as `fit.model`")
        require_plain(pool, "an index")
        require_type("market", market, Market, "a Market, such as `fit.market`")
        self.surface, self.pool, self.market = surface, pool, market
        self.names = pool.names if names is None else distinct_names(names)


class MappedBaseCorrelation(Model):
    """Each index strike's correlation, moved to the bespoke strike that is equivalent to it at the
    trade's maturity (Li, 2010, section 2). It can give negative deltas, and arbitrage.

    Args:
        indices: one or more. Their markets stay still when the bespoke pool's market moves.
        method: what equivalent strikes share. "tranche-loss": their base tranche's share of the
            pool's expected loss. "probability": the chance of a loss beyond them. "at-the-money":
            their ratio to the pool's expected loss.
        weighting: prices under several indices are averaged, by the "notional" of the names that
            belong to each, or by their "risk", which is their expected loss.
        map_with: for a fixed-recovery tranche, whether the pool is mapped with its names'
            "market-recovery", or with the contract's "fixed-recovery".

    Examples:
        >>> index = dc.ReferenceIndex(fit.model, pool, fit.market)
        >>> value = dc.price(
        ...     tranches, market.shocked(proportion=0.5), dc.MappedBaseCorrelation(index)
        ... )
        >>> print(value.par_spread.round(4))
        [0.1576 0.1133]
    """

    indices: tuple[ReferenceIndex, ...]
    method: Method = eqx.field(static=True)
    weighting: Weighting = eqx.field(static=True)
    map_with: MapWith = eqx.field(static=True)

    def __init__(
        self,
        indices: ReferenceIndex | Iterable[ReferenceIndex],
        method: Method = "tranche-loss",
        *,
        weighting: Weighting = "notional",
        map_with: MapWith = "market-recovery",
    ) -> None:
        self.indices = tuple(listed(indices))
        for index in self.indices or [None]:
            require_type("each index", index, ReferenceIndex, "a ReferenceIndex")
        self.method = choice("method", method, Method)
        self.weighting = choice("weighting", weighting, Weighting)
        self.map_with = choice("map_with", map_with, MapWith)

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
        sources = tuple(_source(index, layout) for index in self.indices)
        return SkewMapping(sources, self.method, self.weighting, self.map_with)


def _source(index: ReferenceIndex, bespoke: Layout) -> Source:
    layout = layout_of(index.market)
    if layout.date != bespoke.date:
        raise InputError(
            f"an index's market is for {layout.date}, but the pool's for {bespoke.date}"
        )
    alive, holdings = holdings_of(index.pool.names, index.pool.notionals, index.market)
    curves = curves_of(index.market, layout).select(layout.rows(alive))
    return Source(index.surface.resolve(layout), holdings._replace(present=None), curves)
