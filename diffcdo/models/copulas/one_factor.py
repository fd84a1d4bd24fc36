"""Scenarios and paths for any model whose one factor is a function of a standard normal score."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from diffcdo.core.defaults import Sampler
from diffcdo.core.paths import FactorPaths
from diffcdo.core.scenarios import Conditional, Continuum, Scenarios
from diffcdo.models.base import Scope
from diffcdo.models.factor import BoundFactorModel, FactorModel
from diffcdo.models.marginals import Marginals
from diffcdo.numerics.arrays import epsilon, is_key, nudge, on_host, replace
from diffcdo.numerics.derivatives import likelihood_ratio
from diffcdo.numerics.loops import map_each
from diffcdo.numerics.programs import is_tracing, program
from diffcdo.numerics.quantiles import REACH, adapted_edges, normal_panels


class OneFactor(NamedTuple):
    conditional: Conditional
    factor: Callable[[Float[Array, " score"]], Float[Array, " score"]]  # low is bad


class OneFactorModel(FactorModel):
    """A model that needs to say only what its factor is, and what that does to each name."""

    @abc.abstractmethod
    def one_factor(self, probabilities: Float[Array, "date name"], tables: Any) -> OneFactor:
        """For names with these default probabilities, which are strictly between 0 and 1."""

    def _has_tables(self) -> bool:
        return type(self)._tabulate is not OneFactorModel._tabulate

    def _tabulate(self) -> Any:
        """Costly arrays that depend on its parameters alone. They are cached between prices."""
        return None

    def breaks(self) -> Float[Array, " jump"]:
        """The rising scores at which the factor jumps."""
        return jnp.zeros(0)

    def scenario_count(self) -> float:
        return 160

    def bind(self, scope: Scope) -> BoundFactorModel:
        model = self.resolve(scope.layout)
        if not model._has_tables() or is_tracing():
            return BoundOneFactor(model)
        return BoundOneFactor(model, _kept_tables(_ByValue.of(model), epsilon()))


@dataclasses.dataclass(frozen=True)
class _ByValue:
    """A model as the key of a cache. It equals any other with the same parameters."""

    model: Any = dataclasses.field(compare=False)
    key: Hashable

    @classmethod
    def of(cls, model: Any) -> "_ByValue":
        def hashable(leaf: Any) -> tuple[Any, ...]:
            if not eqx.is_array(leaf):  # a user's model may hold functions and integers
                return type(leaf), leaf
            values = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
            return leaf.shape, leaf.dtype, values.tobytes()

        leaves, structure = jax.tree.flatten(on_host(model))
        return cls(model, (structure, *map(hashable, leaves)))


@functools.lru_cache(maxsize=64)
def _kept_tables(given: _ByValue, _precision: float) -> Any:
    return _tables(given.model)


@program
def _tables(model: OneFactorModel) -> Any:
    return model._tabulate()


class BoundOneFactor(BoundFactorModel):
    tables: Any = None  # the model's, if the host had them

    def with_model(self, model: Any) -> Self:
        return replace(self, model=model, tables=None)

    def _one_factor(self, marginals: Marginals) -> OneFactor:
        tables = self.model._tabulate() if self.tables is None else self.tables
        return self.model.one_factor(inside(marginals.graded), tables)

    def scenarios(self, marginals: Marginals) -> Scenarios:
        conditional, factor = self._one_factor(marginals)
        breaks, sizes = self.model.breaks(), (marginals.counts, marginals.most_names)

        def rule(date: Conditional) -> tuple[Array, Array]:
            def probabilities(scores: Array) -> Array:
                return jax.lax.stop_gradient(date(factor(scores)))

            edges = adapted_edges(probabilities, *sizes, jax.lax.stop_gradient(breaks))
            return normal_panels(jnp.sort(jnp.append(edges, jnp.clip(breaks, -REACH, REACH))))

        scores, weights = map_each(rule, jax.lax.stop_gradient(conditional))
        return Continuum(weights, factor(scores), conditional)

    def sampler(self, marginals: Marginals) -> Sampler:
        conditional, factor = self._one_factor(marginals)
        breaks = self.model.breaks()

        def draw(normals: Float[Array, "path 1"], _: PRNGKeyArray) -> FactorPaths:
            if not len(breaks):
                return FactorPaths.plain(factor(normals.T))
            scores, log_density = _between_breaks(normals.T, breaks)
            return FactorPaths(factor(scores), likelihood_ratio(log_density))

        return Sampler(conditional, 1, draw)


def inside(probabilities: Array) -> Array:
    """Clips p, so that its threshold stays within the quadrature's range."""
    return nudge(probabilities, 1e-10, 1 - max(1e-10, epsilon()))


def _between_breaks(scores: Array, breaks: Array) -> tuple[Array, Array]:
    """The same scores, but moving with the breaks so that none crosses one; and their density."""
    held = jax.lax.stop_gradient(breaks)
    knots, moves = jnp.pad(held, 1, constant_values=(-20, 20)), jnp.pad(breaks - held, 1)
    ones = jnp.ones_like(scores)
    moved, stretch = jax.jvp(lambda z: z + jnp.interp(z, knots, moves), (scores,), (ones,))
    return moved, jnp.log(stretch) - moved**2 / 2
