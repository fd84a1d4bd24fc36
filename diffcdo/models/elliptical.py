"""What the Gaussian and t copulas share: one correlation, loadings, or a full matrix."""

import abc
import dataclasses
import math
from collections.abc import Iterable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from diffcdo.checks import (
    InputError,
    Numbers,
    concrete,
    distinct_names,
    listing,
    whole_number,
)
from diffcdo.market.curves import Curves
from diffcdo.market.dates import Maturity
from diffcdo.market.market import Layout
from diffcdo.models import elliptical_scenarios
from diffcdo.models.base import BLOCK, Driver, Marginals, Recovery, Scenarios, checked_recovery
from diffcdo.models.copula import Copula
from diffcdo.models.elliptical_checks import checked_components, checked_loadings, checked_pairs
from diffcdo.models.elliptical_scenarios import MOST_SUMMED, Latents
from diffcdo.models.recovery import DiscreteRecovery
from diffcdo.numerics.arrays import einsum, epsilon, nan_unless, nudge
from diffcdo.numerics.correlation import (
    SINGULAR,
    Matrix,
    as_matrix,
    leading_components,
    matrix_root,
    own_variances,
)
from diffcdo.numerics.derivatives import no_derivatives_if
from diffcdo.numerics.elliptical import Margin

MOST_FITTED_CORRELATION = 0.999


class Elliptical(Copula):
    """Name i defaults by t if a latent variable is below a threshold. The latent variables are
    jointly normal, or normal over one common scale."""

    correlation: Float[Array, "*name_name"] | None
    loadings: Float[Array, "name *factor"] | None
    recovery: Recovery | None
    nodes: int | None = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    components: int | None = eqx.field(static=True)
    constant_factors: ClassVar[bool] = True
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
        self.names = None if names is None else distinct_names(names)
        self.correlation = None if correlation is None else checked_pairs(correlation, self.names)
        self.loadings = None if loadings is None else checked_loadings(loadings, self.names)
        self.components = (
            None if components is None else checked_components(components, self.correlation)
        )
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

    def require_names(self, names: tuple[str, ...]) -> None:
        if self.names is None:
            return
        known = set(self.names)
        if missing := [name for name in names if name not in known]:
            raise InputError(f"the {type(self).__name__} has no row for {listing(missing)}")

    def require_derivatives(self, rows: np.ndarray, context: Any) -> None:
        matrix = concrete(self.correlation) if self._whole else None
        held = np.ix_(*[rows if context is None else context] * 2)
        if matrix is not None and np.linalg.eigvalsh(matrix[held])[0] < SINGULAR:
            raise InputError(
                "the correlation matrix is singular, so gives prices but no Greeks: keep its "
                "leading components, or move it off the edge with `nearest_correlation` or --repair"
            )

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

    def context(
        self, layout: Layout, curves: Curves, rows: np.ndarray, longest: Maturity, elapsed: float
    ) -> np.ndarray | None:
        """Each name's row, if that is not its place in the market."""
        if self.names is None:
            return None
        place = {name: k for k, name in enumerate(self.names)}
        return np.array([place[layout.names[row]] for row in rows])

    def scenario_count(self) -> float:
        dimension = self._factors + self._scales
        return math.inf if self._whole or dimension > MOST_SUMMED else 64 * 16 ** (dimension - 1)

    def scenarios(self, marginals: Marginals, granularity: int) -> Scenarios:
        return elliptical_scenarios.summed(self.latents(marginals), granularity, self.nodes)

    def name_scenarios(self, marginals: Marginals) -> Scenarios:
        latents = self.latents(marginals)
        alone = jnp.sqrt(nudge(1 - latents.noise**2, epsilon(), 1))[:, None]
        return elliptical_scenarios.summed(latents._replace(loadings=alone), 256, None)

    def driver(self, marginals: Marginals) -> Driver:
        return elliptical_scenarios.driver(self.latents(marginals))

    def pair_probabilities(self, marginals: Marginals) -> Float[Array, "date name name"]:
        matrix, margin = self._matrix(self._rows(marginals)), self.margin()
        return jax.vmap(lambda p: margin.pair_probabilities(p, matrix))(marginals.probabilities)

    def bounds(self) -> tuple["Elliptical", "Elliptical"]:
        if self.loadings is None:
            ends = (jnp.zeros(()), jnp.asarray(MOST_FITTED_CORRELATION))
            lower, upper = (eqx.tree_at(lambda m: m.correlation, self, end) for end in ends)
            return lower, upper
        most = jnp.full_like(self.loadings, math.sqrt(MOST_FITTED_CORRELATION))
        if self.loadings.ndim > 1:  # the greatest box in the unit ball that keeps zeros at zero
            sizes = jnp.abs(self.loadings)
            most *= sizes / (jnp.linalg.norm(sizes, axis=1, keepdims=True) + epsilon())
        lower, upper = (eqx.tree_at(lambda m: m.loadings, self, end) for end in (-most, most))
        return lower, upper

    def starting_points(self, longest: Maturity) -> list[Any]:
        if self.components is not None:
            loadings = self._factor_loadings(jnp.arange(self._size or 0))
            return [dataclasses.replace(self, correlation=None, components=None, loadings=loadings)]
        unset = self.correlation is None and self.loadings is None
        return [dataclasses.replace(self, correlation=jnp.asarray(0.3)) if unset else self]

    def latents(self, marginals: Marginals) -> Latents:
        rows, margin = self._rows(marginals), self.margin()
        thresholds = margin.thresholds(marginals.graded)
        if self._whole:
            matrix = self._matrix(rows)
            variances = own_variances(matrix)
            thresholds = no_derivatives_if(variances.min() < SINGULAR / 2, thresholds)
            loadings = matrix_root(matrix - jnp.diag(variances))
        else:
            loadings = self._factor_loadings(rows)
            variances = 1 - (loadings**2).sum(1)
        noise = nan_unless(variances > 0, jnp.sqrt(variances))
        loadings, noise = map(marginals.by_grade, (loadings, noise))
        return Latents(thresholds, loadings, noise, margin.scale())

    @property
    def _size(self) -> int | None:
        given = self.correlation if self.loadings is None else self.loadings
        return len(given) if given is not None and given.ndim else None

    @property
    def _whole(self) -> bool:
        return self.loadings is None and self._size is not None and self.components is None

    @property
    def _factors(self) -> int:
        several = self.loadings is not None and self.loadings.ndim > 1
        return self.loadings.shape[1] if several else self.components or 1  # type: ignore[union-attr]

    def _rows(self, marginals: Marginals) -> Array:
        return marginals.rows if marginals.context is None else marginals.context

    def _factor_loadings(self, rows: Array) -> Float[Array, "name factor"]:
        if self.loadings is not None:
            return self.loadings[rows].reshape(len(rows), -1)
        assert self.correlation is not None
        if self.components is not None:
            matrix = as_matrix(self.correlation, len(self.correlation), -math.inf)
            return leading_components(matrix, self.components)[rows]
        return jnp.full((len(rows), 1), loading_of(self.correlation, 16 * epsilon()))

    def _matrix(self, rows: Array) -> Matrix:
        if self._whole:
            assert self.correlation is not None
            # A row that comes again only pads a pool. It would make the matrix singular.
            first = (rows[:, None] == rows[None]).argmax(1) == jnp.arange(len(rows))
            matrix = self.correlation[rows][:, rows] * (first[:, None] & first[None])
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
