"""Student's t distribution, with every derivative in its argument and its degrees of freedom."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import Numbers, numbers
from diffcdo.numerics.arrays import einsum, nan_unless
from diffcdo.numerics.interpolation import Piecewise, cell_points, fitted, looked_up
from diffcdo.numerics.programs import program
from diffcdo.numerics.roots import implicit_root

MOST_DOF = 1e6
_CELLS, _SCALE = 64, 3.0  # the table's variable is scale / (scale + |x|)
_STEP = 0.3
_SPANS = np.exp(np.arange(-40, 3.8, _STEP))


class Student(NamedTuple):
    """With a = dof / 2 and z = dof / (dof + x^2), the tail beyond x is z^a times

        1 / (dof B(a, 1/2)) * integral over s > 0 of exp(-s) / sqrt(1 - z exp(-s / a))

    That second part is smooth and bounded, so a table of it keeps the tail's relative accuracy.
    """

    dof: Float[Array, ""]
    table: Piecewise

    @classmethod
    def of(cls, dof: Array) -> "Student":
        dof = nan_unless(dof >= 1, dof)
        decay = jnp.log1p((_SCALE / cell_points(_CELLS) - _SCALE) ** 2 / dof)
        kernel = jax.lax.rsqrt(-jnp.expm1(-decay[..., None] - 2 * _SPANS[None, None] / dof))
        integrals = einsum("cps,s->cp", kernel, _STEP * _SPANS * np.exp(-_SPANS))
        return cls(dof, fitted(integrals * jnp.exp(log_peak(dof)) / jnp.sqrt(dof)))

    def tails(self, x: Array) -> tuple[Array, Array]:
        """The probabilities below and above x."""
        below = x < 0
        log_power, rest = self._parts(jnp.where(below, -x, x))
        tail = jnp.exp(log_power) * rest
        return jnp.where(below, tail, 1 - tail), jnp.where(below, 1 - tail, tail)

    def log_tail(self, x: Array) -> Array:
        """Of the probability above an x that is not negative, or hardly."""
        log_power, rest = self._parts(x)
        return log_power + jnp.log(rest)

    def quantile(self, p: Array) -> Array:
        """For p strictly between 0 and 1."""
        below = p < 0.5
        size = self.beyond(jnp.log(jnp.where(below, p, 1 - p)))
        return jnp.where(below, -size, size)

    def beyond(self, log_tail: Array) -> Array:
        """The inverse of `log_tail`."""
        guess = jnp.sqrt(self.dof * jnp.expm1(jnp.minimum(-2 * (log_tail + 0.69) / self.dof, 80)))
        most = math.log(jnp.finfo(guess.dtype).max) - 1

        def excess(y: Array, args: tuple[Student, Array]) -> Array:
            return jnp.log(args[0].log_tail(jnp.sinh(y)) / args[1])

        start = jnp.arcsinh(0.7 * guess)
        return jnp.sinh(implicit_root(excess, (self, log_tail), start, -0.01, most))

    def _parts(self, x: Array) -> tuple[Array, Array]:
        huge = x > 1e15  # so that no square overflows
        near, far = jnp.where(huge, 0, x), jnp.where(huge, x, 1)
        decay = jnp.where(huge, 2 * jnp.log(far) - jnp.log(self.dof), jnp.log1p(near**2 / self.dof))
        return -self.dof / 2 * decay, looked_up(self.table, _SCALE / (_SCALE + x))


def log_peak(dof: Array) -> Array:
    """Of the density at 0. A difference of log-gammas would lose digits as they grow."""
    many = dof > 100
    few, inverse = jnp.where(many, 1, dof), 1 / dof
    direct = jax.lax.lgamma((few + 1) / 2) - jax.lax.lgamma(few / 2) - jnp.log(few / 2) / 2
    series = inverse * (-1 / 4 + inverse**2 * (1 / 24 - inverse**2 / 20))
    return jnp.where(many, series, direct) - math.log(2 * math.pi) / 2


def checked_dof(dof: Numbers) -> Array:
    rule = "from 1 to a million"
    return numbers("dof", dof, lambda n: (n >= 1) & (n <= MOST_DOF), rule, shape=())


def student_t_cdf(x: Numbers, dof: Numbers) -> Array:
    """The t distribution's CDF, for one number of degrees of freedom, from 1 to a million.

    Args:
        x: an array of any shape.
        dof: the degrees of freedom.

    Returns:
        Probabilities, in the shape of `x`. They have every derivative in both arguments.

    Examples:
        >>> print(round(float(dc.student_t_cdf(2.0, 5.0)), 6))
        0.94903
    """
    return _cdf(numbers("x", x, lambda x: ~np.isnan(x), "a number"), checked_dof(dof))


def student_t_quantile(p: Numbers, dof: Numbers) -> Array:
    """The inverse of `student_t_cdf`.

    Args:
        p: probabilities, in an array of any shape.
        dof: the degrees of freedom, from 1 to a million.

    Returns:
        Quantiles, in the shape of `p`. They have every derivative in both arguments.

    Examples:
        >>> print(round(float(dc.student_t_quantile(0.95, 5.0)), 6))
        2.015048
    """
    p = numbers("p", p, lambda p: (p >= 0) & (p <= 1), "from 0 to 1")
    return _quantile(p, checked_dof(dof))


@program
def _cdf(x: Array, dof: Array) -> Array:
    ends = jnp.isinf(x)
    return jnp.where(ends, x > 0, Student.of(dof).tails(jnp.where(ends, 0, x))[0])


@program
def _quantile(p: Array, dof: Array) -> Array:
    ends = (p == 0) | (p == 1)
    inside = Student.of(dof).quantile(jnp.where(ends, 0.5, p))
    return jnp.where(ends, jnp.where(p == 0, -jnp.inf, jnp.inf), inside)
