"""Paths of the factors and of the names' own uniforms, a chunk at a time, and means over them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from diffcdo.core.defaults import Sampler, stressed
from diffcdo.core.paths import SimulatedPaths
from diffcdo.core.scenarios import Barriers
from diffcdo.numerics.devices import shared_loop
from diffcdo.numerics.sampling import SOBOL_BITS, sobol_uniforms
from diffcdo.numerics.special import normal_quantile

_CHUNK = 2**16  # names times paths: few enough for a date's work to stay in cache
PARTS = 32  # independent estimates of each Greek, whose spread gives its error to about 13%
PSEUDO_BATCHES = 256  # to about 4%. Sobol points gain most in large sets, so have fewer


class Sample(NamedTuple):
    sampler: Sampler
    names: int
    key: PRNGKeyArray
    paths: int
    sobol: bool
    importance_sampling: bool
    part: Int[Array, ""] | None  # if only one of `PARTS` equal shares of the batches is to be run

    @property
    def batches(self) -> int:
        return PARTS if self.sobol else PSEUDO_BATCHES

    def batch_means(
        self, observe: Callable[[SimulatedPaths], tuple[Array, Array]], *, controlled: bool
    ) -> Float[Array, "batch date ..."]:
        """Independent estimates of the mean of `observe(paths)[0]`, which is by date, and has a
        last axis of paths. The second result, by date and path, is a control variate of mean 0."""

        @jax.checkpoint
        def moments(batch: Array, chunk: Array) -> tuple[Array, ...]:
            paths = self._paths(batch, chunk)
            values, control = observe(paths)
            control = jnp.expand_dims(control, range(1, values.ndim - 1))
            x, y = (z * jnp.broadcast_to(paths.weights, z.shape) for z in (values, control))
            return tuple(z.mean(-1) for z in ((x, y, x * y, y**2) if controlled else (x,)))

        moments, chunks = jax.jit(moments), self._sizes()[0]  # so that it is traced only once

        def one_batch(batch: Array) -> tuple[Array, ...]:
            def add(totals: Any, chunk: Array) -> tuple[Any, tuple]:
                return jax.tree.map(lambda t, m: t + m / chunks, totals, moments(batch, chunk)), ()

            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(moments, batch, batch))
            return jax.lax.scan(add, zeros, jnp.arange(chunks))[0]

        means = shared_loop(one_batch, self._batches(), self._held())
        if not controlled:
            return means[0]
        values, control, product, square = means
        covariance = product.mean(0) - values.mean(0) * control.mean(0)
        variance = square.mean(0) - control.mean(0) ** 2
        slope = jnp.where(variance > 1e-9 * square.mean(0), covariance / variance, 0)
        return values - slope[None] * control

    def every_path(
        self, observe: Callable[[SimulatedPaths], Float[Array, " path"]]
    ) -> tuple[Array, Array]:
        """One value for each path, and the paths' weights."""

        def one(place: tuple[Array, Array]) -> tuple[Array, Array]:
            paths = self._paths(*place)
            return observe(paths), paths.weights

        places = jnp.meshgrid(self._batches(), jnp.arange(self._sizes()[0]))
        values, weights = shared_loop(one, tuple(x.ravel() for x in places), self._held())
        return values.ravel(), weights.ravel() / weights.sum()

    def _batches(self) -> Int[Array, " batch"]:
        count, part = self.batches, self.part
        return jnp.arange(count) if part is None else part + PARTS * jnp.arange(count // PARTS)

    def _held(self) -> int:
        """Roughly the numbers that a chunk holds, with its derivatives."""
        return 32 * self.names * self._sizes()[1]

    def _sizes(self) -> tuple[int, int]:
        """The chunks in a batch, and the paths in a chunk."""
        paths = math.ceil(self.paths / self.batches)
        most = min(2048, max(64, 1 << (_CHUNK // self.names).bit_length()))
        if not self.sobol:
            chunks = math.ceil(paths / most)
            return chunks, math.ceil(paths / chunks)
        one_set = min(1 << (paths - 1).bit_length(), 1 << SOBOL_BITS)
        size = min(one_set, most)
        return math.ceil(paths / one_set) * one_set // size, size

    def _paths(self, batch: Array, chunk: Array) -> SimulatedPaths:
        key, size = jax.random.fold_in(self.key, batch), self._sizes()[1]
        shape = (self.sampler.dimension + self.names + 1, size)
        for_uniforms, for_factors = jax.random.split(jax.random.fold_in(key, chunk))
        if self.sobol:
            uniforms = sobol_uniforms(key, shape, chunk)
        else:
            uniforms = jax.random.uniform(for_uniforms, shape)
        # Or XLA would work these out again at every date.
        uniforms, normals = jax.lax.optimization_barrier((uniforms, normal_quantile(uniforms)))
        common, weights = normals[: self.sampler.dimension].T, jnp.ones(size)
        if self.importance_sampling:
            common, weights = stressed(common)
        barriers = Barriers(uniforms[-1 - self.names : -1], normals[-1 - self.names : -1])
        drawn = self.sampler.draw(common, for_factors)
        return SimulatedPaths(self.sampler.conditional, drawn, barriers, uniforms[-1], weights)
