"""The simulation engine.

It draws paths of the factors and of the names' own uniforms, a chunk at a time, and takes means
over them.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from diffcdo.checks import checked_key, flag, whole_number
from diffcdo.core.defaults import JointDefaults, Outline, Sampler, stressed
from diffcdo.core.estimate import Estimate
from diffcdo.core.paths import SimulatedPaths, simulated_payoff
from diffcdo.core.payoff import OfSums, Payoff
from diffcdo.core.scenarios import Barriers
from diffcdo.engines.base import NO_JOINT_DISTRIBUTION, Engine, Refusal
from diffcdo.errors import require_at_most
from diffcdo.numerics.arrays import replace
from diffcdo.numerics.derivatives import first_order, without_derivatives
from diffcdo.numerics.devices import across_devices, shared_loop
from diffcdo.numerics.sampling import SOBOL_BITS, sobol_uniforms
from diffcdo.numerics.special import normal_quantile

_CHUNK = 2**16  # names times paths: few enough for a date's work to stay in cache
PARTS = 32  # independent estimates of each Greek, whose spread gives its error to about 13%
PSEUDO_BATCHES = 256  # to about 4%. Sobol points gain most in large sets, so have fewer
MOST_PATHS = 10**9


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

        means = shared_loop(one_batch, self._batches())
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
        values, weights = shared_loop(one, tuple(x.ravel() for x in places))
        return values.ravel(), weights.ravel() / weights.sum()

    def _batches(self) -> Int[Array, " batch"]:
        count, part = self.batches, self.part
        return jnp.arange(count) if part is None else part + PARTS * jnp.arange(count // PARTS)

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


class MonteCarlo(Engine):
    """Simulates paths of the factors and of the names' defaults, in memory that does not grow.

    Prices and Greeks are unbiased, and have a `standard_error`. Second derivatives are NaN.

    Args:
        key: the same key gives the same paths.
        paths: the least number to run. It is rounded up to fill batches of equal size, which for
            Sobol points is a power of two.
        control_variate: whether to use the pool's loss, whose mean is known, to cut the error.
        sobol: scrambled Sobol points, or else pseudo-random ones.
        importance_sampling: whether to draw more bad scenarios and weight them down. It cuts the
            error of senior risk several times over, and may add a little to that of equity.

    Examples:
        >>> engine = dc.MonteCarlo(jax.random.key(0), paths=2**14, sobol=True)
        >>> value = dc.price(tranches, market, model, engine=engine)
        >>> print(value.par_spread.round(3), value.standard_error.par_spread.round(4))
        [0.145 0.1  ] [0.0004 0.0002]
    """

    label: ClassVar[str] = "monte-carlo"
    smooth: ClassVar[bool] = False
    samples: ClassVar[bool] = True
    follows_paths: ClassVar[bool] = True
    key: PRNGKeyArray
    paths: int = eqx.field(static=True)
    control_variate: bool = eqx.field(static=True)
    sobol: bool = eqx.field(static=True)
    importance_sampling: bool = eqx.field(static=True)
    _part: Int[Array, ""] | None = eqx.field(repr=False)

    def __init__(
        self,
        key: PRNGKeyArray,
        *,
        paths: int = 50_000,
        control_variate: bool = True,
        sobol: bool = False,
        importance_sampling: bool = False,
    ) -> None:
        self.key, self.control_variate = checked_key(key), control_variate
        self.paths, self._part = whole_number("paths", paths, least=PSEUDO_BATCHES), None
        require_at_most(self.paths, "paths", MOST_PATHS)
        self.sobol = flag("sobol", sobol)
        self.importance_sampling = flag("importance_sampling", importance_sampling)

    def admit(self, model: Outline) -> None:
        if not model.joint:
            raise Refusal(NO_JOINT_DISTRIBUTION)

    def serves(self, payoff: Payoff) -> bool:
        return True

    def is_linear_for(self, payoff: Payoff) -> bool:
        return payoff.memoryless

    def pool_size(self, alive: int, listed: int, coarse: bool) -> int:
        """Only a book has spare names, since each costs as much as a real one."""
        return super().pool_size(alive, listed, coarse) if coarse else listed

    def path_times(self, payoff: Payoff) -> np.ndarray | None:
        return np.asarray(payoff.steps) if self._plain else None

    def expect(self, payoff: Payoff, defaults: JointDefaults) -> Estimate:
        means = self.path_means(_observe, payoff, defaults)
        return Estimate(jnp.moveaxis(means, 1, 3))

    def path_means(
        self, observe: Callable[..., tuple[Array, Array]], payoff: Payoff, defaults: JointDefaults
    ) -> Float[Array, "batch date ..."]:
        """Independent estimates of the mean of `observe(payoff, defaults, paths)[0]`, whose second
        result is a control variate. Derivatives come from smooth paths, with no control."""

        def means(args: tuple[MonteCarlo, Payoff, JointDefaults], smooth: bool) -> Array:
            engine, payoff, defaults = args
            sample = engine._sample(payoff, defaults, smooth)
            observed = functools.partial(observe, payoff, defaults)
            return sample.batch_means(observed, controlled=engine.control_variate and not smooth)

        value, slope = (functools.partial(means, smooth=smooth) for smooth in (False, True))
        return first_order((self, payoff, defaults), value=value, slope=slope)

    def distribution(self, payoff: OfSums, defaults: JointDefaults) -> tuple[Array, Array]:
        """That of the sample, which has no derivatives."""

        def simulated(args: tuple[OfSums, JointDefaults]) -> Float[Array, "2 path"]:
            payoff, recoveries = args[0], args[1].curves.recoveries

            def losses(paths: SimulatedPaths) -> Float[Array, " path"]:
                loss = functools.partial(payoff.pool_loss, recoveries)
                date = paths.at(jnp.zeros((), int))
                return simulated_payoff(loss, payoff.amounts(), recoveries, *date, paths.barriers)

            return jnp.stack(self._sample(*args, smooth=False).every_path(losses))

        losses, weights = without_derivatives(simulated, (payoff, defaults))
        return losses, weights

    def in_parts(self, work: Callable[[Engine], Any]) -> Estimate:
        def one(part: Array) -> Any:
            return work(replace(self, _part=part))

        def some(parts: Array) -> Any:
            # Parts that run together share the work of setting the model up.
            return jax.lax.map(one, parts, batch_size=math.gcd(4, len(parts)))

        return Estimate(across_devices(some, jnp.arange(PARTS)))

    @property
    def _plain(self) -> bool:
        return not (self.sobol or self.importance_sampling)

    def _sample(self, payoff: Payoff, defaults: JointDefaults, smooth: bool) -> Sample:
        sampler = defaults.sampler(payoff.steps, smooth=smooth or not self._plain)
        settings = (self.paths, self.sobol, self.importance_sampling, self._part)
        return Sample(sampler, len(defaults.curves.recoveries), self.key, *settings)


def _observe(payoff: Payoff, defaults: JointDefaults, paths: SimulatedPaths) -> tuple[Array, Array]:
    return payoff.on_paths(defaults.curves.recoveries, defaults.probabilities(payoff.steps), paths)
