"""A market as arrays alone, which is what compiled code sees.

With names and dates left behind, a new day or a new pool of the same size compiles nothing.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import primal
from diffcdo.numerics.arrays import einsum, nan_unless, take


def _segments(knots: Array) -> tuple[Array, Array]:
    """The starts and ends of the spans that end at the knots. The last span never ends."""
    inner = jnp.asarray(knots)[:-1]
    return jnp.append(0.0, inner), jnp.append(inner, jnp.inf)


def log_discount(
    knots: Float[Array, " knot"], rates: Float[Array, " knot"], times: Float[Array, "*time"]
) -> Float[Array, "*time"]:
    """The log of the discount factor, linear between the knots of zero `rates` and beyond them."""
    starts, ends = _segments(knots)
    forwards = jnp.diff(rates * knots, prepend=0.0) / (knots - starts)
    spent = jnp.clip(times.reshape(-1, 1) - starts[None], 0, (ends - starts)[None])
    return -einsum("tk,k->t", spent, forwards).reshape(times.shape)


class Curves(NamedTuple):
    knots: Any  # [tenor]
    hazards: Any  # [name, tenor]
    recoveries: Any  # [name]
    basis_knots: Any  # [maturity]
    basis: Any  # [maturity], or [name, maturity]: factors on the hazards of an index's members
    members: Any  # [name]: 1 for a member of the index
    rate_knots: Any  # [knot]
    rates: Any  # [knot]

    def select(self, rows: Any) -> "Curves":
        """The curves of some of the names."""
        fields = ["hazards", "recoveries", "members", *(["basis"] if self.basis.ndim > 1 else [])]
        return self._replace(**take({field: getattr(self, field) for field in fields}, rows))

    def unadjusted(self) -> "Curves":
        """Without their index basis, as the names are quoted."""
        return self._replace(members=jnp.zeros_like(self.members))

    def log_discount(self, times: Float[Array, "*time"]) -> Float[Array, "*time"]:
        return log_discount(self.rate_knots, self.rates, times)

    def discount(self, times: Float[Array, "*time"]) -> Float[Array, "*time"]:
        return jnp.exp(self.log_discount(times))

    def cumulative_hazard(self, times: Float[Array, " time"]) -> Float[Array, "name time"]:
        (starts, ends), (basis_starts, basis_ends) = map(_segments, (self.knots, self.basis_knots))
        start = jnp.maximum(starts[:, None], basis_starts[None, :])[..., None]
        end = jnp.minimum(ends[:, None], basis_ends[None, :])[..., None]
        spent = jnp.maximum(jnp.minimum(times[None, None, :], end) - start, 0)
        # One product serves the quoted hazards and what the index basis adds to them.
        adjusted, extra = self.members[:, None] * self.hazards, self.basis - 1
        if self.basis.ndim > 1:
            adjusted = (adjusted[..., None] * extra[:, None]).reshape(len(adjusted), -1)
            weighted = spent.reshape(-1, len(times))
        else:
            weighted = einsum("kbt,b->kt", spent, extra)
        hazards = jnp.concatenate([self.hazards, adjusted], axis=1)
        return einsum("nk,kt->nt", hazards, jnp.concatenate([spent.sum(1), weighted]))

    def quoted_hazard(self, time: float) -> Float[np.ndarray, " name"] | None:
        """The cumulative hazard with no index basis, on the host. It is None if `jit` hides it."""
        hazards, knots = primal(self.hazards), primal(self.knots)
        if hazards is None or knots is None:
            return None
        return hazards @ np.diff(np.r_[0, np.minimum(knots[:-1], time), time])

    def default_probabilities(self, times: Float[Array, " time"]) -> Float[Array, "time name"]:
        valid = (self.hazards >= 0).all(1) & (self.recoveries >= 0) & (self.recoveries < 1)
        return nan_unless(valid[:, None], -jnp.expm1(-self.cumulative_hazard(times))).T
