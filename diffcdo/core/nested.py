"""The payoff of trades on nested pools: CDO², CDO³ and baskets of baskets.

The pools are held as arrays, with a row for each. Every pool comes after those that it holds.
"""

from collections.abc import Sequence
from itertools import compress
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffcdo.checks import InputError, listing, primal
from diffcdo.core.layers import LossLayers, capped
from diffcdo.core.paths import Amounts
from diffcdo.core.payoff import KnownRecoveries, OfSums, of_outstanding, outstanding
from diffcdo.numerics.arrays import einsum, epsilon, nan_unless, replace
from diffcdo.numerics.programs import program


class Network(eqx.Module):
    """Each pool has a sum, to which its names' defaults add their amounts. With a sum of L,
    its parent's sum gains share * (clip(L, lower, upper) - lower) / (upper - lower)."""

    amounts: Float[Array, "pool name"]
    starts: Float[Array, " pool"]  # from past defaults
    shares: Float[Array, " pool"]
    lower: Float[Array, " pool"]
    upper: Float[Array, " pool"]
    parents: tuple[int, ...] = eqx.field(static=True)  # -1 for a pool at the top

    def passed_on(self, pool: int, sums: Array) -> Array:
        """What a pool adds to its parent's sum."""
        lower, upper = self.lower[pool], self.upper[pool]
        return self.shares[pool] * (capped(sums, upper) - capped(sums, lower)) / (upper - lower)

    def top_sum(self, own: Float[Array, "pool state"]) -> Float[Array, " state"]:
        """The last pool's sum, with past defaults, given the sums of each pool's own names."""
        sums = list(own + self.starts[:, None])
        for pool, parent in enumerate(self.parents[:-1]):
            sums[parent] += self.passed_on(pool, sums[pool])
        return jnp.asarray(sums[-1])

    def passed_on_host(self, pool: int, sums: Any) -> Any:
        lower, upper = self.lower[pool], self.upper[pool]
        return self.shares[pool] * np.clip((sums - lower) / (upper - lower), 0, 1)

    def reach(self) -> np.ndarray:
        """Each pool's sum if every name defaults, on the host."""
        sums = np.asarray(self.starts + self.amounts.sum(1)).copy()
        for pool, parent in enumerate(self.parents):
            if parent >= 0:
                sums[parent] += self.passed_on_host(pool, sums[pool])
        return sums


class Nest(eqx.Module):
    """A pool that counts defaults has a weight of 1 for each member, and strikes of n - 1 and n."""

    weights: Float[Array, "pool name"]  # of the names that are alive, as fractions of each pool
    defaulted: Float[Array, " pool"]
    recovered: Float[Array, " pool"]
    shares: Float[Array, " pool"]
    attach: Float[Array, " pool"]
    detach: Float[Array, " pool"]
    # A trigger recovers a mean of the living names' recoveries, the past ones and the fixed ones.
    # After the pools' rows come those of the members of a basket at the top, as they defaulted.
    mixes: Float[Array, "row source"]
    past: Float[Array, " default"]
    fixed: Float[Array, " pool"]
    holds: Bool[Array, "pool name"]
    parents: tuple[int, ...] = eqx.field(static=True)
    counts: tuple[bool, ...] = eqx.field(static=True)

    def network(self, recoveries: Array, fixed: Array | None, *, losses: bool) -> Network:
        """Losses eat into layers from below. Recoveries retire them from above."""
        counts, parents = np.array(self.counts), np.array(self.parents)
        recoveries = _paid(recoveries, fixed)
        recovered = self.recovered if fixed is None else fixed * self.defaulted
        by_trigger = self.trigger_recoveries(recoveries, fixed)[: len(counts)]
        if losses:
            strikes = (self.attach, self.detach)
            parts = (1 - recoveries, self.defaulted - recovered, 1 - by_trigger)
        else:
            flipped = ((self.attach, self.detach), (self.detach, self.attach))
            strikes = tuple(jnp.where(counts, same, 1 - other) for same, other in flipped)  # type: ignore[assignment]
            parts = (recoveries, recovered, by_trigger)
        amounts = self.weights * jnp.where(counts[:, None], 1, parts[0][None])
        shares = self.shares * jnp.where(counts & ~counts[parents], parts[2], 1)
        starts = jnp.where(counts, self.defaulted, parts[1])
        return Network(amounts, starts, shares, *strikes, self.parents)

    @program
    def trigger_recoveries(self, recoveries: Array, fixed: Array | None) -> Float[Array, " row"]:
        """NaN for one whose members' differ."""
        sources = jnp.append(_paid(jnp.append(recoveries, self.past), fixed), self.fixed)
        means = einsum("ks,s->k", self.mixes, sources)
        gaps = jnp.where(self.mixes > 0, jnp.abs(sources[None] - means[:, None]), 0).max(1)
        return nan_unless(gaps < epsilon() ** 0.75, means)

    def after_default(self, name: Array, recovery: Array) -> "Nest":
        sizes = self.weights[:, name]
        defaulted, recovered = self.defaulted + sizes, self.recovered + recovery * sizes
        weights = self.weights.at[:, name].set(0)
        return replace(self, weights=weights, defaulted=defaulted, recovered=recovered)

    def known_networks(self, recoveries: Array, fixed: Array | None) -> list[Network] | None:
        """Of losses and of recoveries, on the host, unless they are being traced with no value."""
        with jax.ensure_compile_time_eval():
            leaves, shape = jax.tree.flatten(_networks(self, recoveries, fixed))
        known = list(map(primal, leaves))
        return None if any(x is None for x in known) else jax.tree.unflatten(shape, known)

    def require_one_recovery(
        self, recoveries: Array, fixed: Array | None, stochastic: bool, names: Sequence[str]
    ) -> None:
        """What a trigger pays must not depend on which of its members sets it off."""
        with jax.ensure_compile_time_eval():
            found, mixes = primal(self.trigger_recoveries(recoveries, fixed)), primal(self.mixes)
        if mixes is None or found is None:
            return
        living = mixes[:, : len(names)] > 0
        for row in np.flatnonzero(np.isnan(found) | (stochastic & living.any(1)))[:1]:
            members = list(compress(names, living[row]))
            whose = f", among which are {listing(members, 4)}," if members else ""
            raise InputError(
                f"the members of a trigger or of a basket of triggers{whose} have "
                f"{'stochastic' if stochastic else 'different'} recoveries: give each Trigger, or "
                "the trade, a fixed_recovery that is the same within each basket"
            )


@program
def _networks(nest: Nest, recoveries: Array, fixed: Array | None) -> list[Network]:
    return [nest.network(recoveries, fixed, losses=losses) for losses in (True, False)]


def _paid(recoveries: Array, fixed: Array | None) -> Array:
    """A contract's `fixed` recovery stands for every name's."""
    return recoveries if fixed is None else jnp.full_like(recoveries, fixed)


class NestedLoss(OfSums):
    """The holdings are look-through notionals: each name's weight, times its layers' leverage."""

    nest: Nest
    amortises: bool = eqx.field(static=True)  # whether recoveries can retire any of the trades
    title: ClassVar[str] = "a trade on nested pools"

    def networks(self, recoveries: Array) -> list[Network]:
        """Of losses, and of recoveries if they can retire anything."""
        sides = (True, False)[: 1 + self.amortises]
        return [self.nest.network(recoveries, self.fixed_recovery, losses=side) for side in sides]

    def planned(self, pool: KnownRecoveries) -> Self:
        self.nest.require_one_recovery(pool.means, self.fixed_recovery, pool.stochastic, pool.names)
        networks = self.nest.known_networks(pool.means, self.fixed_recovery)
        detach = primal(self.detach)
        if networks is None or pool.stochastic or not self.amortises:
            return self
        lowest = 0.0 if detach is None else 1 - detach.max()
        return replace(self, amortises=bool(networks[1].reach()[-1] > lowest))

    def resized(self, names: int) -> Self:
        """Not padded, since its program follows its structure."""
        return self

    def after_default(self, name: Array, recovery: Array) -> Self:
        nest = self.nest.after_default(name, recovery)
        return replace(super().after_default(name, recovery), nest=nest)

    def seasoning(self, recoveries: Array) -> tuple[Array, Array]:
        lost, retired = self._realised(recoveries).sum(0)[..., 0]
        return outstanding(retired), lost

    def amounts(self) -> Amounts:
        """After the loss of all the names come each network's pools."""
        weights, counts = self.nest.weights, np.array(self.nest.counts)[:, None]
        names = self.holdings.weights[None]
        losses, recoveries = (weights, -weights * ~counts), (weights * counts, weights * ~counts)
        rows = [(names, -names), losses, recoveries]
        return Amounts(*map(jnp.concatenate, zip(*rows[: 2 + self.amortises], strict=True)))

    def of_sums(self, recoveries: Array, sums: Array) -> Float[Array, "2 trade state"]:
        networks = self.networks(recoveries)
        tops = map(Network.top_sum, networks, jnp.split(sums[1:], len(networks)))
        return jnp.stack([self.future(recoveries, *side) for side in enumerate(tops)]).sum(0)

    def pool_loss(self, recoveries: Array, sums: Array) -> Float[Array, " state"]:
        return self.networks(recoveries)[0].top_sum(sums[1 : 1 + len(self.nest.parents)])

    def future(self, recoveries: Array, side: int, tops: Array) -> Float[Array, "2 trade state"]:
        """Future loss and write-down per unit outstanding, given the sums at the top."""
        realised = self._realised(recoveries)
        left = outstanding(realised.sum(0)[1, :, 0])
        return of_outstanding(self._taken(recoveries, side, tops) - realised[side], left)

    def _realised(self, recoveries: Array) -> Float[Array, "side 2 trade 1"]:
        nothing = jnp.zeros((len(self.nest.parents), 1))
        tops = (network.top_sum(nothing) for network in self.networks(recoveries))
        return jnp.stack([self._taken(recoveries, *side) for side in enumerate(tops)])

    def _taken(self, recoveries: Array, side: int, tops: Array) -> Float[Array, "2 trade state"]:
        """The fractions of each trade that are lost and retired."""
        nest, attach, detach = self.nest, self.attach, self.detach
        strikes = (1 - detach, 1 - attach) if side else (attach, detach)
        valid = (attach >= 0) & (attach < detach) & ((detach <= 1) | nest.counts[-1])
        taken = LossLayers(tops, *strikes).payoffs(tops)
        retired = taken / nan_unless(valid, detach - attach)[:, None]
        if not nest.counts[-1]:
            return jnp.stack([(1 - side) * retired, retired])
        triggers = nest.trigger_recoveries(recoveries, self.fixed_recovery)
        top = len(nest.parents) - 1
        settled = top + detach.astype(int)  # the row of the nth member to default, if one has
        recovery = triggers[jnp.where(settled < len(triggers), settled, top)]
        return jnp.stack([(1 - recovery[:, None]) * retired, retired])
