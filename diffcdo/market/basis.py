"""The basis between an index and its names."""

import datetime as dt
from collections import Counter
from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, listing
from diffcdo.display import Shown
from diffcdo.market.dates import Conventions, Maturity, knot_times


class IndexBasis(Shown):
    """Factors on the hazards of an index's names, which make them add up to the index's quotes.

    Args:
        factors: [maturity]: each holds from the maturity before up to its own, and the last for
            ever. If several indices were joined, there is a row for each of the `names`.
        maturities: rising tenors or dates.
        names: those of the index.

    Examples:
        >>> print(fit.market.basis.factors.round(4))
        [0.9741]
    """

    factors: Float[Array, "*name maturity"]
    maturities: tuple[Maturity, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def restricted(self, names: Iterable[str]) -> "IndexBasis":
        """For those of these names that it has."""
        kept = np.flatnonzero(np.isin(self.names, list(names)))
        factors = self.factors[kept] if self.factors.ndim > 1 else self.factors
        return IndexBasis(factors, self.maturities, tuple(self.names[k] for k in kept))


def joined_basis(bases: list[IndexBasis], date: dt.date, conventions: Conventions) -> IndexBasis:
    counts = Counter(name for basis in bases for name in basis.names)
    if shared := [name for name, count in counts.items() if count > 1]:
        raise InputError(
            f"more than one index basis has {listing(shared)}: keep each name in one, with "
            "IndexBasis.restricted"
        )
    knots = [knot_times(basis.maturities, date, conventions) for basis in bases]
    ends: dict[float, Maturity] = {}
    for basis, own in zip(bases, knots, strict=True):
        ends.update(zip(own, basis.maturities, strict=True))
    times, rows = sorted(ends), []
    for basis, own in zip(bases, knots, strict=True):
        factors = basis.factors[..., np.searchsorted(own[:-1], times)]
        rows.append(jnp.broadcast_to(factors, (len(basis.names), len(times))))
    return IndexBasis(jnp.concatenate(rows), tuple(ends[time] for time in times), tuple(counts))
