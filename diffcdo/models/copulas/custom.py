"""The base for a user's own one-factor model."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.core.scenarios import Conditional
from diffcdo.errors import InputError
from diffcdo.models.copulas.one_factor import OneFactor, OneFactorModel
from diffcdo.models.parameters import Parameter, label_of, within_bounds
from diffcdo.models.recovery import Recovery
from diffcdo.numerics.arrays import einsum, epsilon, nan_unless, repeated, stop_gradient
from diffcdo.numerics.quantiles import REACH, normal_panels
from diffcdo.numerics.roots import implicit_root
from diffcdo.numerics.special import normal_quantile

_PANELS, _BLOCKS, _FURTHEST = 56, 14, 1e4
_TABLE = 4 * np.sinh(np.linspace(-3, 3, 257))  # of thresholds


class CustomCopula(OneFactorModel):
    """Subclass this with your parameters as fields, and a `conditional` method. The model then has
    prices, Greeks, simulation and calibration.

    A field may be any pytree or Equinox module, such as `eqx.nn.MLP`. Its floats are parameters,
    and its functions and integers are held.

    Args:
        recovery: a stochastic recovery. By default, each name's is fixed at the market's.

    Examples:
        >>> class Logit(dc.CustomCopula):
        ...     slope: jax.Array
        ...     def conditional(self, threshold, z):
        ...         return jax.nn.sigmoid(threshold - self.slope * z)
        >>> model = Logit(jax.numpy.array(1.2))
        >>> print(dc.price(tranches, market, model).par_spread.round(4))
        [0.1452 0.1   ]
    """

    recovery: Recovery | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def conditional(self, threshold: Array, z: Array) -> Array:
        """A name's default probability given a standard normal factor, element by element.

        It must be smooth in both, and rise from 0 to 1 with the threshold, which is solved for so
        that the name keeps its own curve. If there is no such threshold, prices are NaN. Low values
        of `z` should be the bad ones.

        It is called on scalars under `vmap`, so work on `z` alone is shared by all the names.
        """

    def bounds(self) -> tuple[Any, Any]:
        """Two copies of the model, with the least and the greatest values that a fit may try. A
        field that is None or infinite there has no bound. By default, none has."""
        return None, None

    def free_parameters(self) -> list[Parameter]:
        bounded = within_bounds(self.parameter_specs(), self.bounds())
        return [each for each in bounded if each.domain is not None]

    def check_parameters(self) -> None:
        for each in self.free_parameters():
            ends: Any = each.domain
            inside = np.asarray((each.of(self) >= ends.lower) & (each.of(self) <= ends.upper))
            for index in np.argwhere(~inside)[:1]:
                label, value = label_of(each.place, *index), np.asarray(each.of(self))[*index]
                raise InputError(f"{label} is {value:g}, which is outside the model's `bounds`")

    def one_factor(self, probabilities: Float[Array, "date name"], tables: Any) -> OneFactor:
        args = (self, probabilities)
        guess, slope = _from_table(*stop_gradient(args))
        search: Any = {"first_slope": slope, "most_residual": epsilon() ** 0.25}
        thresholds = implicit_root(_excess, args, guess, -_FURTHEST, _FURTHEST, **search)
        parameters, held = eqx.partition(self, eqx.is_array)
        given = _Given(thresholds, repeated(parameters, len(thresholds)), held)
        return OneFactor(given, lambda scores: scores)


def _excess(thresholds: Array, args: tuple[CustomCopula, Array]) -> Float[Array, "date name"]:
    model, probabilities = args
    return jnp.log(_unconditional(model, thresholds) / probabilities + 1e-30)


def _unconditional(model: CustomCopula, thresholds: Array) -> Array:
    """The default probability at each threshold. It is summed in blocks of nodes, which stay in
    the processor's cache."""
    nodes = normal_panels(jnp.linspace(-REACH, REACH, _PANELS + 1))

    @jax.checkpoint
    def add(total: Array, block: list[Array]) -> tuple[Array, None]:
        scores, weights = block
        p = _on_grid(model, thresholds.ravel(), scores)
        return total + einsum("ks,s->k", p, weights).reshape(thresholds.shape), None

    return jax.lax.scan(add, jnp.zeros_like(thresholds), [x.reshape(_BLOCKS, -1) for x in nodes])[0]


def _from_table(model: CustomCopula, probabilities: Array) -> tuple[Array, Array]:
    """Close thresholds, and the slope of `_excess` there. One table serves every name and date.

    The threshold is interpolated in the log of the probability, by Hermite's cubic.
    """
    table, wanted = jnp.asarray(_TABLE), jnp.log(probabilities)
    logs, slopes = jax.jvp(
        lambda x: jnp.log(_unconditional(model, x) + 1e-30), (table,), (jnp.ones_like(table),)
    )
    above = jnp.clip((logs[None, None] < wanted[..., None]).sum(-1), 1, len(table) - 1)
    below, rise = above - 1, jnp.diff(logs)[above - 1]
    width = table[above] - table[below]
    start, end = rise / slopes[below] - width, rise / slopes[above] - width

    def cubic(log: Array) -> Array:
        t = (log - logs[below]) / rise
        return table[below] + t * width + t * (1 - t) * ((1 - t) * start - t * end)

    guess, run = jax.jvp(cubic, (wanted,), (jnp.ones_like(wanted),))
    found = (guess >= table[below]) & (guess <= table[above]) & (run > 0)
    return jnp.where(found, guess, normal_quantile(probabilities)), nan_unless(found, 1 / run)


class _Given(Conditional):
    thresholds: Float[Array, "*date name"]
    parameters: CustomCopula  # its arrays
    held: CustomCopula = eqx.field(static=True)  # all else in it

    def __call__(self, factors: Float[Array, " scenario"]) -> Float[Array, "name scenario"]:
        return _on_grid(eqx.combine(self.parameters, self.held), self.thresholds, factors)


def _on_grid(model: CustomCopula, thresholds: Array, z: Array) -> Float[Array, "threshold z"]:
    """A `conditional` that needs two axes gets two of length 1, in place of scalars."""

    def on_grid(shape: tuple[int, ...]) -> Array:
        def one(threshold: Array, z: Array) -> Array:
            return jnp.reshape(model.conditional(threshold.reshape(shape), z.reshape(shape)), ())

        return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(thresholds, z)

    try:
        return on_grid(())
    except (IndexError, TypeError, ValueError):
        return on_grid((1, 1))
