"""The base for a user's own one-factor model."""

import abc
import functools
import inspect
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffcdo.core.scenarios import Conditional
from diffcdo.errors import InputError
from diffcdo.models.base import Scope
from diffcdo.models.copulas.one_factor import OneFactor, OneFactorModel
from diffcdo.models.factor import BoundFactorModel
from diffcdo.models.parameters import Parameter, label_of, within_bounds
from diffcdo.models.recovery import Recovery
from diffcdo.numerics.arrays import einsum, epsilon, nan_unless, repeated, stop_gradient
from diffcdo.numerics.quantiles import REACH, adapted_edges, normal_panels
from diffcdo.numerics.roots import implicit_root
from diffcdo.numerics.special import normal_quantile

_PANELS, _BLOCKS, _FURTHEST = 56, 14, 1e4
_CHECK_NAMES = 64  # a model's own thresholds are checked on the nodes for a pool of this size
_NEGLIGIBLE = 1e-7  # as an error in a default probability: a tenth of the quadrature's


class CustomCopula(OneFactorModel):
    """Subclass this with your parameters as fields, and a `conditional` method. The model then has
    prices, Greeks, simulation and calibration.

    A field may be any pytree or Equinox module, such as `eqx.nn.MLP`. Its floats are parameters,
    and its functions and integers are held.

    A costly model can write `conditional(self, threshold, z, tables)`. That third argument, with
    no default, turns on two optional methods:

    - `tables(self)` gives any pytree of arrays that depend on the parameters alone. It runs once
      for each set of parameters. Derivatives pass through it, so write it in JAX.
    - `threshold(self, probability, tables)` gives the threshold for one default probability, in
      place of a search. If a name would not keep its curve, `price` raises an `InputError`, or
      within a JAX transformation gives NaN.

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

    def bind(self, scope: Scope) -> BoundFactorModel:
        bound: Any = super().bind(scope)
        if bound.tables is not None and not np.asarray(bound.tables.keeps_curves):
            self.check_parameters()
            raise InputError(_describe_miss(self, np.asarray(bound.tables.means)))
        return bound

    def _has_tables(self) -> bool:
        """Whether `conditional` requires `tables`. If not, the names `tables` and `threshold` are
        the subclass's own. Neither is defined here, since a field would take it as a default."""
        method = type(self).conditional
        tables = inspect.signature(method).parameters.get("tables") if callable(method) else None
        return tables is not None and tables.default is tables.empty

    def _tabulate(self) -> "_Prepared":
        model: Any = self
        if not self._has_tables():
            return _Prepared(None)
        law = _Law(self, model.tables() if _has_method(self, "tables") else None)
        if not _has_method(self, "threshold"):
            return _Prepared(law.tables)
        means = _checked_means(stop_gradient(law))
        return _Prepared(law.tables, means, (_misses(means) <= 1).all())

    def one_factor(self, probabilities: Float[Array, "date name"], tables: Any) -> OneFactor:
        law = _Law(self, tables.own)
        if tables.means is None:
            thresholds = _solved_thresholds(law, probabilities)
        else:
            thresholds = nan_unless(tables.keeps_curves, _known_thresholds(law, probabilities))
        arrays, held = eqx.partition(law, eqx.is_array)
        given = _Given(thresholds, repeated(arrays, len(thresholds)), held)
        return OneFactor(given, lambda scores: scores)


def _has_method(model: CustomCopula, name: str) -> bool:
    return callable(getattr(type(model), name, None))


class _Law(NamedTuple):
    """A model with its tables, which is all that p(threshold, z) depends on."""

    model: Any
    tables: Any = None


class _Prepared(NamedTuple):
    """A model's tables and, if it gives its own thresholds, the check of those."""

    own: Any  # the model's `tables`
    means: Float[Array, " checked"] | None = None  # from `_checked_means`
    keeps_curves: Bool[Array, ""] | bool = True  # whether they are the checked probabilities


def _checked() -> Float[np.ndarray, " checked"]:
    """The probabilities at which a model's own thresholds are checked: 1e-8 to 1 - 1e-8, or as
    near 1 as the precision allows. They are made afresh, since JAX remembers an array's precision.
    """
    return np.minimum(1 / (1 + np.exp(np.sinh(np.linspace(3.6, -3.6, 32)))), 1 - epsilon())


def _checked_means(law: _Law) -> Float[Array, " checked"]:
    """E[p(threshold(q), Z)] for each checked q. The nodes adapt as a price's do, since fixed
    ones would blame a right threshold if p is steep."""

    def mean(threshold: Array) -> Array:
        p = functools.partial(_on_grid, law, threshold[None])
        edges = adapted_edges(p, jnp.full(1, float(_CHECK_NAMES)), _CHECK_NAMES, jnp.zeros(0))
        scores, weights = normal_panels(edges)
        return einsum("ks,s->", p(scores), weights)

    return jax.vmap(mean)(_known_thresholds(law, jnp.asarray(_checked())))


def _misses(means: Any) -> Any:
    """In units of the tolerance. Its relative part is that of the search for thresholds."""
    return abs(means - _checked()) / (epsilon() ** 0.25 * _checked() + _NEGLIGIBLE)


def _describe_miss(model: CustomCopula, means: np.ndarray) -> str:
    worst = np.argmax(_misses(means))
    return (
        f"the `threshold` of this {type(model).__name__} does not keep a name's curve: for a "
        f"default probability of {_checked()[worst]:.6g}, `conditional` has a mean of "
        f"{means[worst]:.6g} over the factor. Correct it, make its tables finer, or remove it so "
        "that thresholds are solved for"
    )


def _known_thresholds(law: _Law, probabilities: Array) -> Array:
    found = jax.vmap(lambda p: law.model.threshold(p, law.tables))(probabilities.ravel())
    return found.reshape(probabilities.shape)


def _solved_thresholds(law: _Law, probabilities: Float[Array, "date name"]) -> Array:
    """The c at which E[p(c, Z)] is each probability."""
    args = (law, probabilities)
    guess, slope = _from_table(*stop_gradient(args))
    search: Any = {"first_slope": slope, "most_residual": epsilon() ** 0.25}
    return implicit_root(_excess, args, guess, -_FURTHEST, _FURTHEST, **search)


def _excess(thresholds: Array, args: tuple[_Law, Array]) -> Float[Array, "date name"]:
    law, probabilities = args
    return jnp.log(_unconditional(law, thresholds) / probabilities + 1e-30)


def _unconditional(law: _Law, thresholds: Array) -> Array:
    """The default probability at each threshold. It is summed in blocks of nodes, which stay in
    the processor's cache."""
    nodes = normal_panels(jnp.linspace(-REACH, REACH, _PANELS + 1))

    @jax.checkpoint
    def add(total: Array, block: list[Array]) -> tuple[Array, None]:
        scores, weights = block
        p = _on_grid(law, thresholds.ravel(), scores)
        return total + einsum("ks,s->k", p, weights).reshape(thresholds.shape), None

    return jax.lax.scan(add, jnp.zeros_like(thresholds), [x.reshape(_BLOCKS, -1) for x in nodes])[0]


def _from_table(law: _Law, probabilities: Array) -> tuple[Array, Array]:
    """Close thresholds, and the slope of `_excess` there. One table serves every name and date.

    The threshold is interpolated in the log of the probability, by Hermite's cubic.
    """
    table, wanted = jnp.asarray(4 * np.sinh(np.linspace(-3, 3, 257))), jnp.log(probabilities)
    logs, slopes = jax.jvp(
        lambda x: jnp.log(_unconditional(law, x) + 1e-30), (table,), (jnp.ones_like(table),)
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
    arrays: _Law
    held: _Law = eqx.field(static=True)  # all else in it

    def __call__(self, factors: Float[Array, " scenario"]) -> Float[Array, "name scenario"]:
        return _on_grid(eqx.combine(self.arrays, self.held), self.thresholds, factors)


def _on_grid(law: _Law, thresholds: Array, z: Array) -> Float[Array, "threshold z"]:
    """A `conditional` that needs two axes gets two of length 1, in place of scalars."""
    tables = {"tables": law.tables} if law.model._has_tables() else {}

    def on_grid(shape: tuple[int, ...]) -> Array:
        def one(threshold: Array, z: Array) -> Array:
            p = law.model.conditional(threshold.reshape(shape), z.reshape(shape), **tables)
            return jnp.reshape(p, ())

        return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(thresholds, z)

    try:
        return on_grid(())
    except (IndexError, TypeError, ValueError):
        return on_grid((1, 1))
