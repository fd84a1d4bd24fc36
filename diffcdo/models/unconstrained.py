"""A model as a function of unconstrained variables, for `calibrate` and for a user's optimiser."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import InputError, require_type
from diffcdo.models.base import Model
from diffcdo.models.parameters import Domain, Parameter, Place, found_at, label_of, with_values
from diffcdo.numerics.arrays import library_for, on_host, promote, replace

Free = Float[Array, " free"]


def unconstrain(model: Model) -> tuple[Free, Callable[[Free], Any]]:
    """A model's parameters as one vector that may take any real values, and the way back.

    `rebuild(free)` is a valid model for every `free`, and is this model at first. It works under
    `jit`, `vmap` and `grad`. What moves is what `calibrate` fits, within the same bounds, widened
    to take in the model itself. So a stochastic recovery is held, and so is a DIC's alpha.

    Args:
        model: the one to start from.

    Returns:
        The vector `free`, and the function `rebuild`.

    Examples:
        >>> free, rebuild = dc.unconstrain(dc.GaussianCopula(0.3))
        >>> print(
        ...     round(float(rebuild(free).correlation), 3),
        ...     round(float(rebuild(free + 1).correlation), 3),
        ... )
        0.3 0.538
    """
    require_type("model", model, Model, "a model, like GaussianCopula(0.3)")
    model.require_parameters()
    chart = Chart.of(model).widened()
    return jnp.asarray(chart.start(), jnp.result_type(float)), chart


class Chart(eqx.Module):
    """Which of a model's arrays move, and within what domains."""

    template: Any  # the model at the start
    domains: tuple[Domain, ...]
    places: tuple[Place, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model) -> Self:
        if not (moving := model.free_parameters()):
            raise InputError(f"a {type(model).__name__} has no parameters that can be calibrated")
        domains: Any = on_host(tuple(each.domain for each in moving))
        return cls(on_host(model), domains, tuple(each.place for each in moving))

    def widened(self) -> Self:
        """With domains that include the start."""
        return replace(self, domains=tuple(domain.including(x) for domain, x in self._starts()))

    def started_inside(self) -> Self:
        """With a start that is strictly inside the domains."""
        values = [domain.inside(x) for domain, x in self._starts()]
        return replace(self, template=self._with(values))

    def __call__(self, free: Free) -> Any:
        size = sum(map(np.size, self._values()))
        if np.shape(free) != (size,):
            raise InputError(f"free has shape {np.shape(free)}, but must have shape ({size},)")
        return promote(self.at(jnp.asarray(free)))

    def start(self) -> Any:
        """The free variables of the template."""
        parts = [domain.free(1.0 * x).ravel() for domain, x in self._starts()]
        return library_for(parts).concatenate(parts)

    def at(self, free: Any) -> Any:
        values, end = [], 0
        for domain, first in zip(self.domains, self._values(), strict=True):
            start, end = end, end + math.prod(np.shape(first))
            values.append(domain.value(free[start:end].reshape(np.shape(first))))
        return self._with(values).made_valid(self.template)

    def on_bounds(self, model: Model) -> list[str]:
        """Words for each parameter that lies on a bound."""
        found = []
        for place, domain in zip(self.places, self.domains, strict=True):
            value = np.asarray(found_at(model, place))
            for index in np.argwhere(domain.on_edge(value)):
                found.append(f"{label_of(place, *index)} = {value[tuple(index)]:.4g}")
        return found

    def _values(self) -> list[Any]:
        return [found_at(self.template, place) for place in self.places]

    def _starts(self) -> Iterator[tuple[Domain, Any]]:
        return zip(self.domains, on_host(self._values()), strict=True)

    def _with(self, values: list[Any]) -> Any:
        return with_values(self.template, [Parameter(p, "other") for p in self.places], values)
