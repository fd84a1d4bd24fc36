"""What the market says of a pool's names, which every factor model must reproduce."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffcdo.core.defaults import Drawing
from diffcdo.market.curves import Curves


class Marginals(NamedTuple):
    """Under a stochastic recovery, each recovery threshold c_k p_i is passed to the model as a
    pseudo-name, whose default implies that of the name. The fractions c_k are the `shares`."""

    times: Float[Array, " date"]
    probabilities: Float[Array, "date name"]  # of default by each date
    curves: Curves  # the names' own, for a model that looks at other dates too
    present: Bool[Array, " name"]  # false for a spare place
    shares: Float[Array, "grade name"] | None = None
    granularity: int | None = None  # the size of pool to resolve, if it is not this pool's own
    draws: Drawing = None

    @classmethod
    def of(cls, curves: Curves, times: Array, present: Any = None) -> "Marginals":
        present = np.ones(len(curves.recoveries), bool) if present is None else present
        return cls(times, curves.default_probabilities(times), curves, present)

    @property
    def graded(self) -> Float[Array, "date pseudo_name"]:
        """The default probabilities of the pseudo-names, grade after grade."""
        if self.shares is None:
            return self.probabilities
        graded = self.probabilities[:, None] * self.shares[None]
        return graded.reshape(len(graded), -1)

    def for_standard_pool(self) -> "Marginals":
        """At a fixed granularity, for results about one or two names, whatever the pool's size."""
        return self._replace(granularity=256)

    def by_grade(self, x: Float[Array, "name ..."]) -> Float[Array, "pseudo_name ..."]:
        """Each name's row, repeated for each of its pseudo-names."""
        return x if self.shares is None else jnp.concatenate([x] * len(self.shares))

    @property
    def most_names(self) -> int:
        """A static bound on the size of pool that the scenarios must resolve."""
        return self.granularity or len(self.present)

    @property
    def counts(self) -> Float[Array, " pseudo_name"]:
        """For how many names of that pool each pseudo-name stands."""
        present = self.by_grade(self.present)
        scale = 1 if self.granularity is None else self.granularity / self.present.sum()
        return present * (scale * len(self.present) / len(present))
