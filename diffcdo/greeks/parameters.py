"""Figures that are laid out as a model's parameters are: its Greeks, and their errors."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.checks import InputError
from diffcdo.models.base import Model
from diffcdo.models.base_correlation import BaseCorrelation, Surface
from diffcdo.models.double_t import DoubleTCopula
from diffcdo.models.elliptical import Elliptical
from diffcdo.models.mapping import MappedBaseCorrelation, Mapping
from diffcdo.models.multi_factor_dic import MultiFactorDIC
from diffcdo.pricing.prices import standard_error


def correlations_of(model: Any) -> list[Any]:
    """The arrays of a model, resolved or not, that are its correlations, or else its loadings."""
    if isinstance(model, MappedBaseCorrelation | Mapping):
        indices = model.sources if isinstance(model, Mapping) else model.indices
        return [index.surface.correlations for index in indices]
    if isinstance(model, BaseCorrelation | Surface):
        return [model.correlations]
    if isinstance(model, Elliptical) and model.loadings is not None:
        return [model.loadings]
    return (
        [model.correlation]
        if isinstance(model, Elliptical | MultiFactorDIC | DoubleTCopula)
        else []
    )


class ByModel(eqx.Module):
    model: eqx.AbstractVar[Model | None]

    @property
    def correlation(self) -> Float[Array, "..."]:
        """To the correlation; to each loading, if those are given; and by maturity and strike under
        base correlation, which are the index's if it is mapped from one. For a `MultiFactorDIC`, it
        is to that of the factors. The two entries of a matrix share the risk to their pair."""
        model = self.model
        if len(found := correlations_of(model)) == 1:
            return jnp.asarray(found[0])
        if model is None:
            raise InputError("a CDS or an index has no risk to correlation")
        kind = type(model).__name__
        raise InputError(f"{kind} has no one correlation: `model` has the risk to its parameters")


class GreekErrors(ByModel):
    """The standard errors of simulated Greeks.

    Attributes:
        cs01_by_name, total_cs01: those of the sums of `cs01` over tenors, and over names too.
    """

    cs01: Float[Array, "*trade name tenor"]
    cs01_by_name: Float[Array, "*trade name"]
    total_cs01: Float[Array, "*trade"]
    model: Model | None

    @classmethod
    def of(cls, cs01: Float[Array, "part *trade name tenor"], model: Model) -> "GreekErrors":
        estimates = (cs01, cs01.sum(-1), cs01.sum((-2, -1)), model)
        return cls(*jax.tree.map(standard_error, jax.lax.stop_gradient(estimates)))
