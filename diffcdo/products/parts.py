"""What a pool may hold of another pool."""

from collections.abc import Iterable

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, concrete, distinct_names, numbers, require_type
from diffcdo.market.pool import Part, Pool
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
