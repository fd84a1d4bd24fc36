"""Nested pools as arrays, with a row for each pool. Every pool comes after those that it holds."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffcdo.checks import InputError, listing, primal
from diffcdo.market.holdings import Holdings, defaulted_names
from diffcdo.market.market import Market
from diffcdo.numerics.arrays import einsum, epsilon, nan_unless, promote
from diffcdo.products.parts import Layer, Trigger
from diffcdo.products.pool import Part, Pool


class Network(eqx.Module):
    """Each pool has a sum, to which its names' defaults add their amounts. It passes on to its
    parent its `share` of the fraction that the sum has come from `lower` to `upper`."""

    amounts: Float[Array, "pool name"]
    starts: Float[Array, " pool"]  # from past defaults
    shares: Float[Array, " pool"]
    lower: Float[Array, " pool"]
    upper: Float[Array, " pool"]
    parents: tuple[int, ...] = eqx.field(static=True)  # -1 for a pool at the top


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
        return Network(
            self.weights * jnp.where(counts[:, None], 1, parts[0][None]),
            jnp.where(counts, self.defaulted, parts[1]),
            self.shares * jnp.where(counts & ~counts[parents], parts[2], 1),
            *strikes,
            self.parents,
        )

    def trigger_recoveries(self, recoveries: Array, fixed: Array | None) -> Float[Array, " row"]:
        """NaN for one whose members' differ."""
        sources = jnp.append(_paid(jnp.append(recoveries, self.past), fixed), self.fixed)
        means = einsum("ks,s->k", self.mixes, sources)
        gaps = jnp.where(self.mixes > 0, jnp.abs(sources[None] - means[:, None]), 0).max(1)
        return nan_unless(gaps < epsilon() ** 0.75, means)

    def after_default(self, name: Array, recovery: Array) -> "Nest":
        sizes = self.weights[:, name]
        return eqx.tree_at(
            lambda nest: (nest.weights, nest.defaulted, nest.recovered),
            self,
            (
                self.weights.at[:, name].set(0),
                self.defaulted + sizes,
                self.recovered + recovery * sizes,
            ),
        )


def _paid(recoveries: Array, fixed: Array | None) -> Array:
    """A contract's `fixed` recovery stands for every name's."""
    return recoveries if fixed is None else jnp.full_like(recoveries, fixed)


class _Node(NamedTuple):
    pool: Pool
    part: Part | None  # by which its parent holds it
    columns: list[int]  # each member's: a name's place, or after all the names, a node's


class Nested(NamedTuple):
    alive: tuple[str, ...]
    nest: Nest
    holdings: Holdings  # the names' notionals, seen through the layers
    notionals: Float[Array, " every_name"]  # those again, of all the names in the order of `names`
    names: tuple[str, ...]


def nested(pools: Sequence[Pool], market: Market, *, basket: bool = False) -> Nested:
    """One or more pools at the top, which for a `basket` count their members' defaults."""
    names, listed = tuple(dict.fromkeys(n for p in pools for n in p.names)), defaulted_names(market)
    referred = set(names)
    dead = [name for name in listed if name in referred]
    alive = tuple(name for name in names if name not in dead)
    if not alive:
        raise InputError("every name of the pool has defaulted")
    place, nodes = {name: k for k, name in enumerate([*alive, *dead])}, list[_Node]()
    for pool in pools:
        _add(pool, None, place, nodes)
    holds = np.zeros((len(nodes), len(names) + len(nodes)), bool)
    rows = np.concatenate([np.full(len(node.columns), k) for k, node in enumerate(nodes)])
    columns = np.concatenate([node.columns for node in nodes])
    holds[rows, columns] = True
    parents = np.where(holds[:, len(names) :].any(0), holds[:, len(names) :].argmax(0), -1)
    counts = tuple(isinstance(n.part, Trigger) or (basket and n.part is None) for n in nodes)
    past = np.array([k for k, name in enumerate(listed) if name in referred], int)
    with jax.ensure_compile_time_eval():  # so that what is known stays known under a caller's jit
        nest, holdings, notionals = _arrays(
            [(node.pool.notionals, *_terms(node.part)) for node in nodes],
            (rows, columns, holds[:, : len(alive)], _mixes(nodes, counts, len(alive), len(names))),
            (np.zeros(0) if market.defaults is None else market.defaults.recoveries, past),
            tuple(parents.tolist()),
            counts,
        )
        return Nested(alive, nest, holdings, notionals[np.array([place[n] for n in names])], names)


def require_one_recovery(
    held: Nested, recoveries: Array, fixed: Array | None, random: bool
) -> None:
    """What a trigger pays must not depend on which of its members sets it off."""
    with jax.ensure_compile_time_eval():
        found, mixes = (
            primal(_trigger_recoveries(held.nest, recoveries, fixed)),
            primal(held.nest.mixes),
        )
    if mixes is None or found is None:
        return
    living = mixes[:, : len(held.alive)] > 0
    for row in np.flatnonzero(np.isnan(found) | (random & living.any(1)))[:1]:
        names = [held.alive[k] for k in np.flatnonzero(living[row])]
        whose = f", among which are {listing(names, 4)}," if names else ""
        raise InputError(
            f"the members of a trigger or of a basket of triggers{whose} have "
            f"{'stochastic' if random else 'different'} recoveries: give each Trigger, or the "
            "trade, a fixed_recovery that is the same within each basket"
        )


_trigger_recoveries = jax.jit(Nest.trigger_recoveries)


def _add(pool: Pool, part: Part | None, place: dict[str, int], nodes: list[_Node]) -> int:
    columns = [
        place[member] if isinstance(member, str) else _add(member.pool, member, place, nodes)
        for member in pool.members
    ]
    nodes.append(_Node(pool, part, columns))
    return len(place) + len(nodes) - 1


def _terms(part: Part | None) -> tuple[Any, Any, Any]:
    if isinstance(part, Layer):
        return part.attach, part.detach, 0.0
    if isinstance(part, Trigger):
        return (
            part.n - 1.0,
            float(part.n),
            0.0 if part.fixed_recovery is None else part.fixed_recovery,
        )
    return 0.0, 1.0, 0.0


def _mixes(nodes: list[_Node], counts: tuple[bool, ...], alive: int, names: int) -> np.ndarray:
    """A trigger that past defaults have set off recovers what the member that did so recovered."""
    times = [math.inf] * alive + list(range(names - alive))
    mixes = np.zeros((len(nodes), names + len(nodes)))

    def rows(columns: list[int]) -> Iterator[np.ndarray]:
        for column in columns:
            yield mixes[column - names] if column >= names else np.arange(mixes.shape[1]) == column

    for k, (_, part, columns) in enumerate(nodes):
        order = sorted(columns, key=times.__getitem__)
        times.append(times[order[part.n - 1]] if isinstance(part, Trigger) else math.inf)
        if isinstance(part, Trigger) and part.fixed_recovery is not None:
            mixes[k, names + k] = 1
        elif counts[k]:
            deciding = [column for column in order if times[column] == times[-1]] or order
            mixes[k] = np.mean(list(rows(deciding)), axis=0)
    gone = [column for column in order if counts[-1] and times[column] < math.inf]
    return np.array([*mixes, *rows(gone)])


@jax.jit(static_argnums=(3, 4))
def _arrays(
    terms: list[tuple], tables: tuple, defaults: tuple, parents: tuple[int, ...], counts: tuple
) -> tuple[Nest, Holdings, Array]:
    (terms, defaults), (rows, columns, holds, mixes) = promote((terms, defaults)), tables
    notionals, *rest = zip(*terms, strict=True)
    (attach, detach, fixed), past = map(jnp.stack, rest), defaults[0][defaults[1]]
    sizes = jnp.concatenate(notionals)
    held = (
        jnp.zeros((len(parents), mixes.shape[1]))
        .at[rows, columns]
        .set(nan_unless(sizes >= 0, sizes))
    )
    fractions, counting = held / held.sum(1, keepdims=True), np.array(counts)
    alive, names = holds.shape[1], holds.shape[1] + len(past)
    living, dead, inner = jnp.split(
        jnp.where(counting[:, None], held != 0, fractions), [alive, names], axis=1
    )
    widths = nan_unless(
        counting | ((attach >= 0) & (attach < detach) & (detach <= 1)), detach - attach
    )
    leverage, scales = fractions[:, names:].sum(0) / widths, [jnp.ones(())] * len(parents)
    for k in reversed(range(len(parents))):
        scales[k] = scales[k] if parents[k] < 0 else scales[parents[k]] * leverage[k]
    through = einsum("k,kn->n", jnp.stack(scales), fractions[:, :names])
    nest = Nest(
        living,
        dead.sum(1),
        einsum("kd,d->k", dead, past),
        inner.sum(0) + 0 * widths,
        attach,
        detach,
        promote(mixes),
        past,
        fixed,
        holds,
        parents,
        counts,
    )
    gone = through[alive:]
    return nest, Holdings(through[:alive], gone.sum(), einsum("d,d", gone, past)), through
