"""The Gaussian copula, and what the t copula shares: one correlation, loadings or a full matrix."""

import abc
import dataclasses
import math
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from diffcdo.checks import InputError, Numbers, concrete, distinct_names, numbers, whole_number
from diffcdo.core.scenarios import BLOCK
from diffcdo.market.dates import Maturity
from diffcdo.market.labels import aligned, labels_of
from diffcdo.market.layout import Layout
from diffcdo.models.base import Fitting, Scope
from diffcdo.models.copulas.copula import Copula
from diffcdo.models.copulas.probit import MOST_SUMMED, BoundElliptical, BoundOneGaussian, Margin
from diffcdo.models.parameters import CorrelationMatrix, Interval, Parameter
from diffcdo.models.recovery import DiscreteRecovery, Recovery, checked_recovery
from diffcdo.numerics.arrays import einsum, epsilon, nan_unless, nudge, on_host
from diffcdo.numerics.correlation import (
    SINGULAR,
    as_matrix,
    checked_correlation,
    leading_components,
    matrix_root,
)
from diffcdo.wording import worded

MOST_FITTED_CORRELATION = 0.999
FITTED_CORRELATIONS = Interval(0.0, MOST_FITTED_CORRELATION)
ONE_CORRELATION = Parameter(("correlation",), "correlation", FITTED_CORRELATIONS, (0.3,))
MOST_CORRELATION = 0.9999  # beyond it, the quadrature cannot resolve the names' defaults
_MOST_LOADING = 0.99995  # the root of that
CORRELATION_RULE = (
    lambda c: (c >= 0) & (c <= MOST_CORRELATION),
    f"a fraction from 0 to {MOST_CORRELATION} (30% is 0.3)",
)


class Elliptical(Copula):
    """Name i defaults by t if a latent variable is below a threshold. The latent variables are
    jointly normal, or normal over one common scale."""

    correlation: Float[Array, "*name_name"] | None
    loadings: Float[Array, "name *factor"] | None
    recovery: Recovery | None
    nodes: int | None = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    components: int | None = eqx.field(static=True)
    _scales: ClassVar[int]  # common variables beyond the normal factors

    def __init__(
        self,
        correlation: Numbers | None = None,
        *,
        loadings: Numbers | None = None,
        recovery: Recovery | None = None,
        nodes: int | None = None,
        names: Iterable[str] | None = None,
        components: int | None = None,
    ) -> None:
        if correlation is not None and loadings is not None:
            kind = type(self).__name__
            raise InputError(f"give a {kind} either a correlation or loadings, not both")
        self.recovery = checked_recovery(recovery)
        self.nodes = None if nodes is None else whole_number("nodes", nodes, least=BLOCK)
        names = labels_of(correlation if loadings is None else loadings) if names is None else names
        self.names = None if names is None else distinct_names(names)
        if self.names is not None:
            correlation = aligned("correlation", correlation, [self.names] * 2)
            loadings = aligned("loadings", loadings, [self.names])
        self.correlation = None if correlation is None else checked_pairs(correlation, self.names)
        self.loadings = None if loadings is None else checked_loadings(loadings, self.names)
        self.components = None if components is None else checked_rank(components, self.correlation)
        if names is not None and self._size is None:
            raise InputError("names are those of the rows of a matrix or of loadings: give one")
        if self._whole and not isinstance(recovery, DiscreteRecovery | None):
            raise InputError(
                f"a {type(recovery).__name__} depends on the factors, which a full matrix leaves "
                "open: give it components, or use DiscreteRecovery"
            )

    @abc.abstractmethod
    def margin(self) -> Margin:
        """The distribution of each latent variable."""

    def require_parameters(self) -> None:
        if self.correlation is None and self.loadings is None:
            kind = type(self).__name__
            raise InputError(f"this {kind} has no correlation: give one, or calibrate it")
        super().require_parameters()

    def resolve(self, layout: Layout) -> "Elliptical":
        self.require_parameters()
        if self.names is None and self._size not in (None, len(layout.names)):
            field = "correlation" if self.loadings is None else "loadings"
            raise InputError(
                f"{field} has shape {getattr(self, field).shape}, but must have one entry for each "
                f"of the market's {len(layout.names)} names along its first axis, unless the model "
                "is given `names`"
            )
        return self

    def bind(self, scope: Scope) -> BoundElliptical:
        model = self.resolve(scope.layout)
        lacking = f"the {type(self).__name__} has no row for {{}}"
        rows = scope.rows if self.names is None else scope.places_in(self.names, lacking)
        return model.on_rows(rows)

    def on_rows(self, rows: Any) -> BoundElliptical:
        return BoundElliptical(self, rows)

    def scenario_count(self) -> float:
        dimension = self._factors + self._scales
        return math.inf if self._whole or dimension > MOST_SUMMED else 64 * 16 ** (dimension - 1)

    def parameter_specs(self) -> list[Parameter]:
        if self.loadings is None:
            matrix = ONE_CORRELATION._replace(domain=CorrelationMatrix())
            return [ONE_CORRELATION if self._size is None else matrix]
        most: Any = math.sqrt(MOST_FITTED_CORRELATION)
        if self.loadings.ndim > 1:  # the greatest box in the unit ball that keeps zeros at zero
            sizes = abs(on_host(self.loadings))
            most *= sizes / ((sizes**2).sum(1, keepdims=True) ** 0.5 + epsilon())
        domain, unnamed = Interval(-most, most), self.names is None
        return [Parameter(("loadings",), "loading", domain, in_market_order=unnamed)]

    def fitting(self) -> Fitting:
        if self.loadings is not None or self.components is not None:
            return Fitting("least-squares", 100)
        return super().fitting()._replace(max_steps=40 if self._scales else 100)

    def starting_points(self, longest: Maturity) -> list[Self]:
        if self.components is None:
            return super().starting_points(longest)
        loadings = self._factor_loadings(jnp.arange(self._size or 0))
        by_name = dataclasses.replace(self, correlation=None, components=None, loadings=loadings)
        return by_name.starting_points(longest)

    @property
    def _size(self) -> int | None:
        """The number of names that the matrix or loadings are for, or None for one correlation."""
        given = self.correlation if self.loadings is None else self.loadings
        return len(given) if given is not None and given.ndim else None

    @property
    def _whole(self) -> bool:
        """Whether it is a full matrix, with no factors given or kept."""
        return self.loadings is None and self._size is not None and self.components is None

    @property
    def _factors(self) -> int:
        several = self.loadings is not None and self.loadings.ndim > 1
        return self.loadings.shape[1] if several else self.components or 1  # type: ignore[union-attr]

    def _factor_loadings(self, rows: Array) -> Float[Array, "name factor"]:
        if self.loadings is not None:
            return self.loadings[rows].reshape(len(rows), -1)
        assert self.correlation is not None
        if self.components is not None:
            matrix = as_matrix(self.correlation, len(self.correlation), -math.inf)
            return leading_components(matrix, self.components)[rows]
        return jnp.full((len(rows), 1), loading_of(self.correlation, 16 * epsilon()))

    def _matrix(self, rows: Array, present: Array | None = None) -> Float[Array, "name name"]:
        if self._whole:
            assert self.correlation is not None
            matrix = self.correlation[rows][:, rows]
            # A spare place repeats a row, which would make the matrix singular.
            matrix = matrix if present is None else matrix * (present[:, None] & present[None])
            return as_matrix(matrix, len(rows), SINGULAR)
        loadings = self._factor_loadings(rows)
        loadings = nan_unless((loadings**2).sum(1, keepdims=True) < 1, loadings)
        return jnp.where(np.eye(len(rows)), 1, einsum("ik,jk->ij", loadings, loadings))

    def _dimension(self, given: int | None) -> int:
        if None not in (given, self._size) and given != self._size:
            raise InputError(f"this {type(self).__name__} has {self._size} dimensions, not {given}")
        return super()._dimension(given or self._size)

    def _uniforms(self, key: PRNGKeyArray, paths: int, dimension: int) -> Array:
        return self.margin().sample(key, paths, matrix_root(self._matrix(jnp.arange(dimension))))

    def _log_densities(self, uniforms: Float[Array, "point dimension"]) -> Array:
        return self.margin().log_density(uniforms, self._matrix(jnp.arange(uniforms.shape[1])))

    def log_density(self, uniforms: Numbers) -> Float[Array, "*point"]:
        matrix = concrete(self.correlation) if self._whole else None
        if matrix is not None and np.linalg.eigvalsh(matrix)[0] < 16 * len(matrix) * epsilon():
            raise InputError("the correlation matrix is singular, so the copula has no density")
        return super().log_density(uniforms)


def loading_of(correlation: Array, least: float) -> Float[Array, ""]:
    """Prices are smooth in the correlation at 0, though its root is not. Just above 0, the odd
    terms cancel between opposite nodes, and leave the right derivative."""
    valid = (correlation >= 0) & (correlation < 1)
    return nan_unless(valid, jnp.sqrt(nudge(correlation, least, 1.0)))


class GaussianCopula(Elliptical):
    """Name i defaults by t if b_i . Z + sqrt(1 - |b_i|^2) e_i is below a threshold (Li, 2000).

    With one correlation rho, its default probability given the factor Z is
    Phi((c - sqrt(rho) Z) / sqrt(1 - rho)), where c is the normal quantile of its own by t.

    Give either `correlation` or `loadings`, or neither for a model that is to be calibrated. Up to
    three factors are summed over. More, or a full matrix, are simulated.

    Args:
        correlation: one for all pairs of names, from 0 to below 1, whose square root is b_i. Or a
            positive semi-definite matrix.
        loadings: b_i, by name, or by name and factor. Each name's squares add up to less than 1.
        recovery: a stochastic recovery. By default, each name's is fixed at the market's.
        nodes: the number of points in the integral over each factor. By default it follows the
            loadings and the pool's size, to keep one factor's expected tranche loss within 1e-6.
        names: those of the rows of a matrix or of loadings. By default their labels, if they are a
            dict, a Series or a data frame, or else the market's names in its order.
        components: how many of a matrix's principal components to keep as factors. The rest of each
            name's variance becomes its own.

    Examples:
        >>> model = dc.GaussianCopula(0.3)
        >>> print(dc.price(tranches, market, model).par_spread.round(4))
        [0.145  0.1004]
    """

    _scales = 0
    __init__ = Elliptical.__init__  # or type checkers would take it for a dataclass's

    def margin(self) -> Margin:
        return Margin(None)

    def on_rows(self, rows: Any) -> BoundElliptical:
        one_factor = self._factors == 1 and not self._whole
        return (BoundOneGaussian if one_factor else BoundElliptical)(self, rows)


def one_correlation(correlation: Array, recovery: Recovery | None, names: int) -> BoundElliptical:
    """The one-factor copula, bound to any pool of so many names."""
    return GaussianCopula(correlation, recovery=recovery).on_rows(np.arange(names))


def checked_one_correlation(correlation: Numbers) -> Float[Array, ""]:
    return numbers("correlation", correlation, *CORRELATION_RULE, shape=())


def checked_pairs(value: Numbers, names: tuple[str, ...] | None) -> Array:
    given = numbers("correlation", value, lambda c: np.ones(c.shape, bool), "")
    if given.ndim == 0:
        return checked_one_correlation(value)
    if given.ndim != 2 or not 0 < len(given) == given.shape[1]:
        raise InputError(
            f"correlation has shape {given.shape}, but must be one number or a square matrix"
        )
    repair = f". {worded('`nearest_correlation`', '--repair')} gives the nearest one that is"
    return checked_correlation(value, names or [str(k) for k in range(len(given))], repair)


def checked_loadings(value: Numbers, names: tuple[str, ...] | None) -> Array:
    rule = f"between -1 and 1, and at most {_MOST_LOADING} in size"
    loadings = numbers("loadings", value, lambda b: abs(b) <= _MOST_LOADING, rule)
    if loadings.ndim not in (1, 2) or not loadings.size or len(loadings) != len(names or loadings):
        raise InputError(
            f"loadings has shape {loadings.shape}, but must have one entry for each name, or a row "
            "for each name and a column for each factor"
        )
    if (known := concrete(value)) is not None:
        _require_own_risk(known.reshape(len(known), -1), names, "the loadings")
    return loadings


def checked_rank(value: int, correlation: Array | None) -> int:
    """The number of a matrix's principal components to keep as factors."""
    if correlation is None or correlation.ndim == 0:
        raise InputError("components are those of a correlation matrix: give one")
    count = whole_number("components", value, least=1, most=len(correlation) - 1)
    if (matrix := concrete(correlation)) is not None:
        values, vectors = np.linalg.eigh(matrix)
        if values[-count] - values[-count - 1] < SINGULAR:
            raise InputError(
                f"eigenvalues {count} and {count + 1} of the matrix are both {values[-count]:.4g}, "
                f"so its {count} leading components are not unique: keep another number"
            )
        kept = vectors[:, -count:] * np.sqrt(values[-count:] + SINGULAR)
        _require_own_risk(kept, None, f"the {count} leading components")
    return count


def _require_own_risk(loadings: np.ndarray, names: tuple[str, ...] | None, source: str) -> None:
    explained = (loadings**2).sum(1)
    if explained[row := explained.argmax()] >= 1:
        name = repr(names[row]) if names else f"row {row}"
        raise InputError(
            f"{source} explain {explained[row]:.4g} of the variance of {name}, but must leave it "
            "some of its own"
        )
