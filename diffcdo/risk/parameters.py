"""Figures that are laid out as a model's parameters are: its Greeks, and their errors."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.display import Shown
from diffcdo.errors import InputError
from diffcdo.models.base import Model
from diffcdo.models.parameters import Place, found_at


class ByModel(Shown):
    cs01: Float[Array, "*trade name tenor"]
    model: Model | None
    _correlations: tuple[Place, ...] = eqx.field(static=True, repr=False)

    @property
    def correlation(self) -> Float[Array, "..."]:
        """To the correlation; to each loading, if those are given; and by maturity and strike under
        base correlation, which are the index's if it is mapped from one. For a `MultiFactorDIC`, it
        is to that of the factors. The two entries of a matrix share the risk to their pair."""
        model = self.model
        if len(self._correlations) == 1:
            return jnp.asarray(found_at(model, self._correlations[0]))
        if model is None:
            raise InputError("a CDS, an index or an index option has no risk to correlation")
        kind = type(model).__name__
        raise InputError(f"{kind} has no one correlation: `model` has the risk to its parameters")


class GreekErrors(ByModel):
    """The standard errors of simulated Greeks.

    Attributes:
        cs01_by_name, total_cs01: those of the sums of `cs01` over tenors, and over names too.
    """

    cs01_by_name: Float[Array, "*trade name"]
    total_cs01: Float[Array, "*trade"]
