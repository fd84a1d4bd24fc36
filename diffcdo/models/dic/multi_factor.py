"""The multi-factor default indicator copula of Li (2010)."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.checks import Numbers, concrete, distinct_names, listing, numbers, require_type
from diffcdo.core.defaults import Outline
from diffcdo.errors import InputError
from diffcdo.market.labels import aligned
from diffcdo.market.layout import Layout
from diffcdo.market.quotes import RULES
from diffcdo.models.base import Fitting, Model, Scope
from diffcdo.models.dic.factors import MOST_FOR_QUADRATURE, Factors
from diffcdo.models.dic.model import BoundDIC, DefaultIndicatorCopula
from diffcdo.models.dic.scenarios import BoundIndicator
from diffcdo.models.factor import FactorModel
from diffcdo.models.parameters import CorrelationMatrix, Interval, Parameter
from diffcdo.models.recovery import Recovery
from diffcdo.numerics.arrays import nan_unless, replace
from diffcdo.numerics.correlation import as_matrix, checked_correlation


class MultiFactorDIC(FactorModel):
    """One default indicator copula for each index, with their factors joined by a Gaussian copula.

    A name behaves alike in every pool, and each index is priced as it was fitted.

    Args:
        factors: a dict of a one-factor model for each label. They must share their recovery, their
            armageddon and their number of nodes.
        exposures: a dict that gives each name a label, or a dict of weights (beta) by label. Only
            their proportions matter. Labels allow a much faster method.
        correlation: of the factors: one for every pair, or a matrix.

    Examples:
        >>> import numpy as np
        >>> values = np.exp(np.linspace(-3, 4, 12))
        >>> factor = dc.DefaultIndicatorCopula("5Y", values)
        >>> exposures = dict(zip("ABCDEF", ["US"] * 3 + ["Europe"] * 3))
        >>> model = dc.MultiFactorDIC({"US": factor, "Europe": factor}, exposures, correlation=0.9)
        >>> print(dc.price(tranches, market, model, engine=dc.Exact()).par_spread.round(4))
        [0.1498 0.1017]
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
        exposures = _as_dict(exposures)
        require_type("exposures", exposures, Mapping, "a dict of a factor's label for each name")
        if len(factors) < 2:
            raise InputError("a MultiFactorDIC needs two or more factors")
        self.labels, self.factors = distinct_names(factors), tuple(factors.values())
        _require_alike(factors)
        correlation = aligned("correlation", correlation, [self.labels] * 2)
        self.correlation = checked_correlation(correlation, self.labels)
        self.names = distinct_names(exposures)
        self._mixed = not all(isinstance(each, str) for each in exposures.values())
        betas = [_betas(name, each, self.labels) for name, each in exposures.items()]
        axes = (self.names, self.labels)
        self.exposures = numbers("exposures", betas, *RULES["weight"], labels=axes)
        known = concrete(self.exposures)
        if known is not None and (idle := np.flatnonzero(~known.any(1))).size:
            raise InputError(f"no factor for {listing([self.names[k] for k in idle])}")

    @property  # type: ignore[misc]
    def recovery(self) -> Recovery | None:  # type: ignore[override]
        return self.factors[0].recovery

    def outline(self) -> Outline:
        """A convolution over the factors needs labels, and one correlation of at least 0."""
        known, count = concrete(self.correlation), len(self.factors)
        tangled = self._mixed or self.correlation.ndim or (known is not None and known < 0)
        return super().outline()._replace(tabulated=count, separable=not tangled, factors="by date")

    def parameter_specs(self) -> list[Parameter]:
        own = (
            p.within("factors", k) for k, f in enumerate(self.factors) for p in f.parameter_specs()
        )
        domain = CorrelationMatrix() if self.correlation.ndim else Interval(0.0, 0.999)
        return [Parameter(("correlation",), "correlation", domain), *own]

    def check_parameters(self) -> None:
        checked_correlation(self.correlation, self.labels)
        numbers("exposures", self.exposures, *RULES["weight"], labels=(self.names, self.labels))

    def fitting(self) -> Fitting:
        return Model.fitting(self)

    def scenario_count(self) -> float:
        count = len(self.factors)
        return self.factors[0].scenario_count() ** count if count <= MOST_FOR_QUADRATURE else np.inf

    def resolve(self, layout: Layout) -> "MultiFactorDIC":
        return replace(self, factors=tuple(each.resolve(layout) for each in self.factors))

    def bind(self, scope: Scope) -> BoundIndicator:
        lacking = f"no factor for {{}}: give each one of {listing(self.labels)}"
        rows = scope.places_in(self.names, lacking)
        pillars = [factor.bind(scope).pillars for factor in self.factors]
        if self._mixed and not all(np.array_equal(own, pillars[0]) for own in pillars):
            raise InputError("where names have several factors, these must share their maturities")
        return _BoundFactors(self.resolve(scope.layout), None, rows, scope.rows, pillars)


class _BoundFactors(BoundIndicator):
    rows: Any  # [name]: each name's, in the exposures
    market_rows: Any  # [name]: each name's place in the market
    pillars: list[Float[Array, " maturity"]]  # each factor's, in years

    def factors(self) -> Factors:
        model, pillars = self.model, self.pillars
        betas = model.exposures[self.rows]
        betas = nan_unless(betas >= 0, betas / betas.sum(1, keepdims=True))
        if not model._mixed:  # a label has no derivative
            betas = nan_unless(betas.max(1, keepdims=True) == 1, jax.lax.stop_gradient(betas))
        pairs = zip(model.factors, pillars, strict=True)
        each = [BoundDIC(factor, None, self.market_rows, own).factors() for factor, own in pairs]
        rows = np.arange(max(map(len, pillars)))

        def joined(parts: list[Array]) -> Array:
            return jnp.concatenate([x[np.minimum(rows, len(x) - 1)] for x in parts], axis=1)

        return Factors(
            pillars=joined([one.pillars for one in each]),
            values=joined([one.values for one in each]),
            correlation=as_matrix(model.correlation, len(each)),
            exposures=betas,
            alpha=(betas * jnp.stack([one.alpha for one in each], axis=1)).sum(1),
            armageddon=each[0].armageddon,
            mixed=model._mixed,
            equal=model.correlation.ndim == 0,
        )


def _betas(name: str, exposure: Any, labels: tuple[str, ...]) -> list[Any]:
    betas = exposure if isinstance(exposure, Mapping) else {str(exposure): 1.0}
    if unknown := [label for label in betas if label not in labels]:
        raise InputError(
            f"{name!r} has the factor {listing(unknown)}, but the factors are {listing(labels)}"
        )
    return [betas.get(label, 0.0) for label in labels]


def _as_dict(exposures: Any) -> Any:
    """A Series of labels, or a data frame with a row for each name and a column for each factor."""
    if not hasattr(exposures, "iloc"):
        return exposures
    distinct_names(exposures.index)
    return exposures.to_dict("index") if exposures.ndim > 1 else exposures.to_dict()


def _require_alike(factors: Mapping[str, DefaultIndicatorCopula]) -> None:
    def parts(one: DefaultIndicatorCopula) -> dict[str, Any]:
        require_type("each factor", one, DefaultIndicatorCopula, "a DefaultIndicatorCopula")
        nodes = len(one.probabilities)
        return {"recovery": one.recovery, "armageddon": one.armageddon, "number of nodes": nodes}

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
