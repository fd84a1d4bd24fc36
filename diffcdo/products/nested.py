"""What a pool may hold of another pool, and how such pools are resolved to a `Nest`."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, concrete, distinct_names, numbers, require_type
from diffcdo.core.nested import Nest
from diffcdo.market.market import Market
from diffcdo.market.pool import Holdings, Part, Pool, defaulted_names
from diffcdo.numerics.arrays import einsum, nan_unless
from diffcdo.numerics.programs import program
from diffcdo.products.terms import RULES, check_strikes, checked_fixed_recovery


class Layer(Part):
    """A tranche of a pool, as a member of another. It has no premium: it only passes on losses.

    Its notional in the pool that holds it is that of the layer itself, not of the pool below.

    Args:
        pool: the pool below.
        attach: its lower strike, as a fraction of that pool.
        detach: its upper strike.

    Examples:
        >>> layers = [dc.Layer(dc.Pool(list(names)), 0.1, 0.3) for names in ("ABCD", "CDEF")]
        >>> squared = dc.Tranche(dc.Pool(layers), 0.1, 0.6, "5Y")
        >>> print(round(float(dc.price(squared, market, model).par_spread), 4))
        0.0595
    """

    attach: Float[Array, ""]
    detach: Float[Array, ""]

    def __init__(self, pool: Pool, attach: Numbers, detach: Numbers) -> None:
        require_type("pool", pool, Pool, "a Pool")
        self.pool = pool
        self.attach = numbers("attach", attach, *RULES["attach"], shape=())
        self.detach = numbers("detach", detach, *RULES["attach"], shape=())
        check_strikes(attach, detach)

    @classmethod
    def from_population(
        cls, names: Iterable[str], weights: Numbers, attach: Numbers, detach: Numbers
    ) -> list["Layer"]:
        """A layer for each column of a population matrix, which has a row for each name.

        Only each column's proportions matter. Each strike is one for all, or one for each column.

        Args:
            names: one for each row.
            weights: [name, pool], in any unit.
            attach: fractions of each pool.
            detach: fractions of each pool.

        Returns:
            A list of layers.

        Examples:
            >>> layers = dc.Layer.from_population(
            ...     ["A", "B", "C"], [[1, 0], [1, 1], [0, 1]], 0.1, 0.3
            ... )
            >>> print([layer.pool.names for layer in layers])
            [('A', 'B'), ('B', 'C')]
        """
        names, rule = distinct_names(names), "finite and not negative"
        matrix = numbers("weights", weights, lambda w: np.ones(w.shape, bool), rule)
        if matrix.ndim != 2 or len(matrix) != len(names):
            raise InputError(
                f"weights has shape {matrix.shape}, but must have a row for each of the "
                f"{len(names)} names and a column for each pool"
            )
        columns, known = [str(k) for k in range(matrix.shape[1])], concrete(weights)
        labels = (names, columns)
        numbers("weights", weights, lambda w: np.isfinite(w) & (w >= 0), rule, labels=labels)
        strikes = []
        for argument, given in (("attach", attach), ("detach", detach)):
            row = numbers(argument, given, *RULES["attach"], shape=(len(columns),))
            plain = concrete(given)
            strikes.append(row if plain is None else np.broadcast_to(plain, len(columns)))
        layers = []
        for k in range(len(columns)):
            rows = np.arange(len(names)) if known is None else np.flatnonzero(known[:, k])
            if not rows.size:
                raise InputError(f"column {k} of weights is all 0, so its pool would be empty")
            pool = Pool([names[row] for row in rows], (matrix if known is None else known)[rows, k])
            layers.append(cls(pool, strikes[0][k], strikes[1][k]))
        return layers


class Trigger(Part):
    """An nth-to-default basket, as a member of a pool. It defaults when n of its members have.

    Args:
        pool: names or other triggers, with equal notionals.
        n: 1 for the first default.
        fixed_recovery: what it recovers. By default, what its members do, which must be the same.

    Examples:
        >>> triggers = [dc.Trigger(dc.Pool(list(names)), n=1) for names in ("AB", "DE")]
        >>> print(dc.NthToDefault(dc.Pool(triggers), n=2, maturity="5Y").pool.names)
        ('A', 'B', 'D', 'E')
    """

    fixed_recovery: Float[Array, ""] | None
    n: int = eqx.field(static=True)

    def __init__(self, pool: Pool, n: int, *, fixed_recovery: Numbers | None = None) -> None:
        ranks = checked_ranks(n, pool)
        if ranks.ndim:
            raise InputError(f"n is {n!r}, but a Trigger takes one number")
        self.pool, self.n = pool, int(ranks)
        self.fixed_recovery = checked_fixed_recovery(fixed_recovery)


def checked_ranks(n: int | Iterable[int], pool: Pool) -> np.ndarray:
    """Whole numbers of defaults that a pool of equal notionals can reach."""
    require_type("pool", pool, Pool, "a Pool")
    if any(isinstance(part, Layer) for part in pool.parts):
        raise InputError("a basket counts defaults, so holds names and triggers, but no layers")
    sizes, count = concrete(pool.notionals), pool.notionals.shape[-1]
    if sizes is not None and np.ptp(sizes) > 1e-12 * sizes.max():
        raise InputError(
            f"a basket counts defaults, so needs equal notionals, but these run from "
            f"{sizes.min():g} to {sizes.max():g}: use Pool(pool.names), or a file with no notionals"
        )
    try:
        ranks = concrete(list(n) if isinstance(n, range) else n)
    except (TypeError, ValueError):
        ranks = None
    if ranks is None or not np.isin(ranks, np.arange(1, count + 1)).all():
        raise InputError(
            f"n is {n!r}, but must be whole numbers from 1 to the pool's size, {count}"
        )
    return ranks.astype(int)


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
    terms = [(node.pool.notionals, *_terms(node.part)) for node in nodes]
    tables = (rows, columns, holds[:, : len(alive)], _mixes(nodes, counts, len(alive), len(names)))
    defaults = (np.zeros(0) if market.defaults is None else market.defaults.recoveries, past)
    with jax.ensure_compile_time_eval():  # so that what is known stays known under a caller's jit
        nest, holdings, notionals = _arrays(terms, tables, defaults, (*parents.tolist(),), counts)
        holdings = holdings._replace(present=np.ones(len(alive), bool))
        return Nested(alive, nest, holdings, notionals[np.array([place[n] for n in names])], names)


def _add(pool: Pool, part: Part | None, place: dict[str, int], nodes: list[_Node]) -> int:
    members = pool.members
    columns = [place[m] if isinstance(m, str) else _add(m.pool, m, place, nodes) for m in members]
    nodes.append(_Node(pool, part, columns))
    return len(place) + len(nodes) - 1


def _terms(part: Part | None) -> tuple[Any, Any, Any]:
    if isinstance(part, Layer):
        return part.attach, part.detach, 0.0
    if isinstance(part, Trigger):
        fixed = 0.0 if part.fixed_recovery is None else part.fixed_recovery
        return part.n - 1.0, float(part.n), fixed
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


@program
def _arrays(
    terms: list[tuple], tables: tuple, defaults: tuple, parents: tuple[int, ...], counts: tuple
) -> tuple[Nest, Holdings, Array]:
    rows, columns, holds, mixes = tables
    notionals, *rest = zip(*terms, strict=True)
    (attach, detach, fixed), past = map(jnp.stack, rest), defaults[0][defaults[1]]
    sizes = jnp.concatenate(notionals)
    held = jnp.zeros((len(parents), mixes.shape[1]))
    held = held.at[rows, columns].set(nan_unless(sizes >= 0, sizes))
    fractions, counting = held / held.sum(1, keepdims=True), np.array(counts)
    alive, names = holds.shape[1], holds.shape[1] + len(past)
    weights = jnp.where(counting[:, None], held != 0, fractions)
    living, dead, inner = jnp.split(weights, [alive, names], axis=1)
    valid = counting | ((attach >= 0) & (attach < detach) & (detach <= 1))
    widths = nan_unless(valid, detach - attach)
    leverage, scales = fractions[:, names:].sum(0) / widths, [jnp.ones(())] * len(parents)
    for k in reversed(range(len(parents))):
        scales[k] = scales[k] if parents[k] < 0 else scales[parents[k]] * leverage[k]
    through = einsum("k,kn->n", jnp.stack(scales), fractions[:, :names])
    defaulted, recovered = dead.sum(1), einsum("kd,d->k", dead, past)
    layers, triggers = (inner.sum(0) + 0 * widths, attach, detach), (mixes, past, fixed)
    nest = Nest(living, defaulted, recovered, *layers, *triggers, holds, parents, counts)
    gone = through[alive:]
    return nest, Holdings(through[:alive], gone.sum(), einsum("d,d", gone, past), None), through
