"""The multi-factor default indicator copula of Li (2010)."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import (
    InputError,
    Numbers,
    concrete,
    distinct_names,
    listing,
    numbers,
    require_type,
)
from diffcdo.market.curves import Curves
from diffcdo.market.dates import Maturity
from diffcdo.market.market import Layout
from diffcdo.models.base import Marginals, Recovery
from diffcdo.models.dic import DefaultIndicatorCopula, IndicatorModel
from diffcdo.models.dic_factors import MOST_FOR_QUADRATURE, Factors
from diffcdo.numerics.arrays import nan_unless
from diffcdo.numerics.correlation import as_matrix, checked_correlation


class MultiFactorDIC(IndicatorModel):
    """One default indicator copula for each index, with their factors joined by a Gaussian copula.

    A name behaves alike in every pool, and each index is priced as it was fitted.

    Example:
        MultiFactorDIC(
            {"IG": ig.model, "HY": hy.model},
            {"A": "IG", "B": "HY", "C": {"IG": 0.5, "HY": 0.5}},
            correlation=0.9,
        )

    Attributes:
        factors: the one-factor models, in the order of `labels`. They must share their recovery,
            their armageddon and their number of nodes.
        exposures: beta, by each of `names` and factor. Only its proportions matter to a name. Where
            each name is simply given a label, a much faster method applies.
        correlation: of the factors: one for every pair, or a matrix.
    """

    factors: tuple[DefaultIndicatorCopula, ...]
    exposures: Float[Array, "name factor"]
    correlation: Float[Array, "*factor_factor"]
    labels: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    _mixed: bool = eqx.field(static=True)

    def __init__(
        self,
        factors: Mapping[str, DefaultIndicatorCopula],
        exposures: Mapping[str, str | Mapping[str, Numbers]],
        correlation: Numbers,
    ) -> None:
        require_type("factors", factors, Mapping, "a dict of a fitted model for each label")
        require_type("exposures", exposures, Mapping, "a dict of a factor's label for each name")
        if len(factors) < 2:
            raise InputError("a MultiFactorDIC needs two or more factors")
        self.labels, self.factors = distinct_names(factors), tuple(factors.values())
        _require_alike(factors)
        self.correlation = checked_correlation(correlation, self.labels)
        self.names = distinct_names(exposures)
        self._mixed = not all(isinstance(each, str) for each in exposures.values())
        self.exposures = numbers(
            "exposures",
            [_betas(name, each, self.labels) for name, each in exposures.items()],
            lambda b: np.isfinite(b) & (b >= 0),
            "finite and not negative",
            labels=(self.names, self.labels),
        )
        known = concrete(self.exposures)
        if known is not None and (idle := np.flatnonzero(~known.any(1))).size:
            raise InputError(f"no factor for {listing([self.names[k] for k in idle])}")

    @property  # type: ignore[misc]
    def recovery(self) -> Recovery | None:  # type: ignore[override]
        return self.factors[0].recovery

    def has_quadrature(self) -> bool:
        """Whether the normal approximation can be summed over the factors with no sampling."""
        if len(self.factors) <= MOST_FOR_QUADRATURE:
            return True
        known = concrete(self.correlation)
        return not (self._mixed or self.correlation.ndim or (known is not None and known < 0))

    def scenario_count(self) -> float:
        count = len(self.factors)
        return self.factors[0].scenario_count() ** count if count <= MOST_FOR_QUADRATURE else np.inf

    def require_names(self, names: tuple[str, ...]) -> None:
        known = set(self.names)
        if missing := [name for name in names if name not in known]:
            raise InputError(
                f"no factor for {listing(missing)}: give each one of {listing(self.labels)}"
            )

    def resolve(self, layout: Layout) -> "MultiFactorDIC":
        for factor in self.factors:
            factor.resolve(layout)
        return self

    def context(
        self, layout: Layout, curves: Curves, rows: np.ndarray, longest: Maturity, elapsed: float
    ) -> tuple[list[np.ndarray], np.ndarray]:
        pillars = [f.context(layout, curves, rows, longest, elapsed) for f in self.factors]
        if self._mixed and not all(np.array_equal(own, pillars[0]) for own in pillars):
            raise InputError("where names have several factors, these must share their maturities")
        place = {name: k for k, name in enumerate(self.names)}
        return pillars, np.array([place[layout.names[row]] for row in rows])

    def applied(self, marginals: Marginals) -> Factors:
        pillars, listed = marginals.context
        betas = self.exposures[listed]
        betas = nan_unless(betas >= 0, betas / betas.sum(1, keepdims=True))
        if not self._mixed:  # a label has no derivative
            betas = nan_unless(betas.max(1, keepdims=True) == 1, jax.lax.stop_gradient(betas))
        pairs = zip(self.factors, pillars, strict=True)
        each = [factor.applied(marginals._replace(context=own)) for factor, own in pairs]
        rows = np.arange(max(map(len, pillars)))

        def joined(parts: list[Array]) -> Array:
            return jnp.concatenate([x[np.minimum(rows, len(x) - 1)] for x in parts], axis=1)

        return Factors(
            pillars=joined([one.pillars for one in each]),
            values=joined([one.values for one in each]),
            correlation=as_matrix(self.correlation, len(each)),
            exposures=betas,
            alpha=(betas * jnp.stack([one.alpha for one in each], axis=1)).sum(1),
            armageddon=each[0].armageddon,
            mixed=self._mixed,
            equal=self.correlation.ndim == 0,
        )


def _betas(name: str, exposure: Any, labels: tuple[str, ...]) -> list[Any]:
    betas = exposure if isinstance(exposure, Mapping) else {str(exposure): 1.0}
    if unknown := [label for label in betas if label not in labels]:
        raise InputError(
            f"{name!r} has the factor {listing(unknown)}, but the factors are {listing(labels)}"
        )
    return [betas.get(label, 0.0) for label in labels]


def _require_alike(factors: Mapping[str, DefaultIndicatorCopula]) -> None:
    def parts(factor: DefaultIndicatorCopula) -> dict[str, Any]:
        require_type("each factor", factor, DefaultIndicatorCopula, "a DefaultIndicatorCopula")
        nodes = len(factor.probabilities)
        return {
            "recovery": factor.recovery,
            "armageddon": factor.armageddon,
            "number of nodes": nodes,
        }

    def same(one: Any, other: Any) -> bool:
        if type(one) is not type(other):
            return False
        pairs = zip(*(map(concrete, jax.tree.leaves(x)) for x in (one, other)), strict=True)
        return all(a is None or b is None or np.array_equal(a, b) for a, b in pairs)

    (first, usual), *others = ((label, parts(factor)) for label, factor in factors.items())
    for label, own in others:
        for part in (part for part in own if not same(own[part], usual[part])):
            raise InputError(
                f"the factors must share their {part}, but {first!r} and {label!r} do not"
            )
