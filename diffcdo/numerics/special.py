"""Special functions, guarded so that values and derivatives are finite over their whole range."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array

from diffcdo.numerics.arrays import epsilon, nudge


def normal_pdf(x: Array) -> Array:
    return jnp.exp(-x * x / 2) / math.sqrt(2 * math.pi)


def normal_cdf(x: Array) -> Array:
    """Half the cost of `ndtr`, which evaluates both `erf` and `erfc`."""
    return jax.lax.erfc(-math.sqrt(0.5) * x) / 2


def normal_call(mean: Array, variance: Array, strike: Array) -> Array:
    """E[max(X - strike, 0)] for a normal X: Bachelier's formula."""
    gap, deviation = mean - strike, jnp.sqrt(jnp.maximum(variance, 0) + 1e-24)
    score = jnp.clip(gap / deviation, -12, 12)
    return gap * normal_cdf(score) + deviation * normal_pdf(score)


def normal_quantile(p: Array) -> Array:
    """Finite at 0 and 1, which it takes to be one rounding error inside the range."""
    return _quantile(nudge(p, 1e-16, 1 - epsilon()))


_quantile = jax.custom_jvp(lambda p: ndtri(p))  # whose own derivative is thrice its size to compile


@_quantile.defjvp
def _quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    x = _quantile(*primals)
    return x, tangents[0] / normal_pdf(x)


def cumulative_hazard(p: Array) -> Array:
    """Of a default probability. Finite at 1, which it takes to be one rounding error less."""
    return -jnp.log1p(-nudge(p, 0, 1 - epsilon()))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def decay_moment(x: Array, power: int) -> Array:
    """The integral of u^power exp(-x u), for u from 0 to 1: by parts, or near 0 by its series."""
    small = jnp.abs(x) < 0.1
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series, decay = jnp.zeros_like(x), jnp.exp(-far)
    for k in reversed(range(10)):
        series = 1 / (math.factorial(k) * (k + power + 1)) - near * series
    inverse = 1 / far
    by_parts = (1 - decay) * inverse
    for n in range(1, power + 1):
        by_parts = (n * by_parts - decay) * inverse
    return jnp.where(small, series, by_parts)


@decay_moment.defjvp
def _decay_moment_jvp(power: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return decay_moment(*primals, power), -decay_moment(*primals, power + 1) * tangents[0]


def log_one_less_exp(x: Array) -> Array:
    """log(1 - exp(-x)), to full accuracy for any x above 0."""
    small = x < math.log(2)
    near, far = jnp.where(small, x, 1), jnp.where(small, 1, x)
    return jnp.where(small, jnp.log(-jnp.expm1(-near)), jnp.log1p(-jnp.exp(-far)))


def circle(turns: Any) -> tuple[Any, Any]:
    """The cosine and sine of so many turns, to 2e-9. XLA's own are not vectorised on a CPU."""
    half = math.pi * (turns - turns.round())
    cos = sin = 0.0
    for n in range(14, -1, -2):
        cos = 1 / math.factorial(n) - half * half * cos
        sin = 1 / math.factorial(n + 1) - half * half * sin
    sin = sin * half
    return 1 - 2 * sin * sin, 2 * sin * cos


def complex_product(one: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
    """Of numbers that are held as real and imaginary parts, which XLA runs faster."""
    (x, y), (a, b) = one, other
    return x * a - y * b, x * b + y * a
