"""Paths of the factors and of the names' own uniforms, a chunk at a time, and means over them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from diffcdo.engines.monte_carlo import PARTS, MonteCarlo
from diffcdo.models.base import Barriers, Conditional, Drawn, Driver, FactorModel, Marginals
from diffcdo.numerics.arrays import take
from diffcdo.numerics.devices import shared_loop
from diffcdo.numerics.sampling import SOBOL_BITS, sobol_uniforms
from diffcdo.numerics.special import normal_quantile

_CHUNK = 2**16  # names times paths: few enough for a date's work to stay in cache
_SHIFT, _STRETCH = -1.0, 1.5  # of the first normal. No path's weight is then above 2.3


class Paths(NamedTuple):
    conditional: Conditional
    drawn: Drawn
    barriers: Barriers
    spare: Float[Array, " path"]  # one more uniform
    weights: Float[Array, " path"]

    def at(self, date: Array) -> tuple[Conditional, Array]:
        """One date's conditional and factors."""
        return take(self.conditional, date), self.drawn.at(date).factors

    def by_date(self, work: Callable[[Array], Any], dates: np.ndarray) -> Any:
        """Stacks `work(date)`, each of whose arrays has a last axis of paths."""

        @jax.checkpoint
        def weighted(date: Array) -> Any:
            ratios = self.drawn.at(date).ratios
            return jax.tree.map(lambda x: x * jnp.broadcast_to(ratios, x.shape), work(date))

        return jax.lax.map(weighted, dates)


class Simulation(NamedTuple):
    engine: MonteCarlo
    conditional: Conditional
    names: int
    dimension: int
    draw: Callable[[PRNGKeyArray, Float[Array, "path dimension"]], Drawn]

    @classmethod
    def of(
        cls, engine: MonteCarlo, model: FactorModel, marginals: Marginals, times: np.ndarray | None
    ) -> "Simulation":
        """By the model's own sampler if there are `times` for it, and the engine needs no more."""
        names = len(marginals.rows)
        if times is None or engine.sobol or engine.importance_sampling:
            conditional, dimension, draw = model.driver(marginals)
            return cls(engine, conditional, names, dimension, lambda key, normals: draw(normals))
        conditional, sample = model.sampler(marginals, times)
        return cls(engine, conditional, names, 0, lambda key, normals: sample(key, len(normals)))

    def batch_means(
        self, observe: Callable[[Paths], tuple[Array, Array]], *, smooth: bool
    ) -> Float[Array, "batch date ..."]:
        """Independent estimates of the mean of `observe(paths)[0]`, which is by date, and has a
        last axis of paths. The second result, by date and path, must have a mean of 0.

        If they are to be `smooth`, only their derivatives matter, and that is not used.
        """
        controlled = self.engine.control_variate and not smooth

        @jax.checkpoint
        def moments(batch: Array, chunk: Array) -> tuple[Array, ...]:
            paths = self._paths(batch, chunk)
            values, surprise = observe(paths)
            surprise = jnp.expand_dims(surprise, range(1, values.ndim - 1))
            x, y = (z * jnp.broadcast_to(paths.weights, z.shape) for z in (values, surprise))
            return tuple(z.mean(-1) for z in ((x, y, x * y, y**2) if controlled else (x,)))

        moments, chunks = jax.jit(moments), self._sizes()[0]  # so that it is traced only once

        def one_batch(batch: Array) -> tuple[Array, ...]:
            def add(totals: Any, chunk: Array) -> tuple[Any, None]:
                return jax.tree.map(
                    lambda t, m: t + m / chunks, totals, moments(batch, chunk)
                ), None

            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(moments, batch, batch))
            return jax.lax.scan(add, zeros, jnp.arange(chunks))[0]

        means = shared_loop(one_batch, self._batches(), self._held())
        if not controlled:
            return means[0]
        values, surprise, product, square = means
        covariance = product.mean(0) - values.mean(0) * surprise.mean(0)
        variance = square.mean(0) - surprise.mean(0) ** 2
        slope = jnp.where(variance > 1e-9 * square.mean(0), covariance / variance, 0)
        return values - slope[None] * surprise

    def every_path(self, observe: Callable[[Paths], Float[Array, " path"]]) -> tuple[Array, Array]:
        """One value for each path, and the paths' weights."""

        def one(place: tuple[Array, Array]) -> tuple[Array, Array]:
            paths = self._paths(*place)
            return observe(paths), paths.weights

        places = jnp.meshgrid(self._batches(), jnp.arange(self._sizes()[0]))
        values, weights = shared_loop(one, tuple(x.ravel() for x in places), self._held())
        return values.ravel(), weights.ravel() / weights.sum()

    def _batches(self) -> Int[Array, " batch"]:
        count, part = self.engine.batches, self.engine._part
        return jnp.arange(count) if part is None else part + PARTS * jnp.arange(count // PARTS)

    def _held(self) -> int:
        """Roughly the numbers that a chunk holds, with its derivatives."""
        return 32 * self.names * self._sizes()[1]

    def _sizes(self) -> tuple[int, int]:
        """The chunks in a batch, and the paths in a chunk."""
        paths = math.ceil(self.engine.paths / self.engine.batches)
        most = min(2048, max(64, 1 << (_CHUNK // self.names).bit_length()))
        if not self.engine.sobol:
            chunks = math.ceil(paths / most)
            return chunks, math.ceil(paths / chunks)
        one_set = min(1 << (paths - 1).bit_length(), 1 << SOBOL_BITS)
        size = min(one_set, most)
        return math.ceil(paths / one_set) * one_set // size, size

    def _paths(self, batch: Array, chunk: Array) -> Paths:
        key, size = jax.random.fold_in(self.engine.key, batch), self._sizes()[1]
        shape = (self.dimension + self.names + 1, size)
        for_uniforms, for_factors = jax.random.split(jax.random.fold_in(key, chunk))
        if self.engine.sobol:
            uniforms = sobol_uniforms(key, shape, chunk)
        else:
            uniforms = jax.random.uniform(for_uniforms, shape)
        # Or XLA would work these out again at every date.
        uniforms, normals = jax.lax.optimization_barrier((uniforms, normal_quantile(uniforms)))
        common, weights = normals[: self.dimension].T, jnp.ones(size)
        if self.engine.importance_sampling:
            common, weights = _stressed(common)
        barriers = Barriers(uniforms[self.dimension : -1], normals[self.dimension : -1])
        drawn = self.draw(for_factors, common)
        return Paths(self.conditional, drawn, barriers, uniforms[-1], weights)


def fixed_points(driver: Driver, count: int) -> tuple[Drawn, Float[Array, " path"]]:
    """A power of two of weighted paths of the factors, which are always the same."""
    uniforms = sobol_uniforms(jax.random.key(0), (driver.dimension, count), jnp.zeros((), int))
    normals, weights = _stressed(normal_quantile(uniforms).T)
    return driver.draw(normals), weights / weights.sum()


def _stressed(normals: Float[Array, "path dimension"]) -> tuple[Array, Float[Array, " path"]]:
    """With the first drawn lower and wider; and the weights that make up for that."""
    first = _SHIFT + _STRETCH * normals[:, 0]
    return normals.at[:, 0].set(first), _STRETCH * jnp.exp((normals[:, 0] ** 2 - first**2) / 2)
