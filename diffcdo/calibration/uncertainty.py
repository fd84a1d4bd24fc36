"""How well a fit's quotes determine its variables, which are those of `unconstrain`."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcdo.calibration.misfit import Jacobian, by_free
from diffcdo.calibration.objectives import error_slopes, running_widths, targets_of
from diffcdo.models.unconstrained import Chart, Free
from diffcdo.numerics.arrays import BASIS_POINT, einsum, epsilon, is_real, on_host
from diffcdo.numerics.programs import program
from diffcdo.pricing.jacobian import as_given, jacobian
from diffcdo.pricing.preparation import prepare
from diffcdo.pricing.prices import priced

if TYPE_CHECKING:
    from diffcdo.calibration.fit import Fit

Covariance = Float[Array, "free free"]
_LEAST_SHARE = 1e-6  # of a variable, in directions that move no quote, which leaves it unbounded
_LOOSE = 1.0  # a standard error in a log or a logit, past which a variable is not determined


def residual_slopes(fit: "Fit") -> tuple[Jacobian, Float[Array, " quote"] | None]:
    """The Jacobian of the residuals, and half of any bid-ask widths in their units."""
    problem = prepare(fit.quotes.tranches, fit.market, fit.model, fit.engine)
    (values, expected, _), terms = on_host(priced(problem)), on_host(problem.contract)
    targets, chart = targets_of(fit.quotes), Chart.of(fit.model).widened()
    # The errors of the "spread" objective are the residuals, in basis points over a root.
    objective: Any = fit.objective and "spread"
    weights = error_slopes(values, terms.upfront, terms.coupon, targets, objective=objective)
    by_model = jacobian(problem, expected, on_host(weights), ("model",))["model"]
    slopes = by_free(chart, chart.start(), as_given(by_model, fit.model, fit.market, several=True))
    widths = (
        None
        if targets.bid_ask is None
        else running_widths(values, terms.upfront, on_host(targets.bid_ask)) / 2
    )
    return slopes * (BASIS_POINT * targets.fitted.sum() ** 0.5), widths


@program
def covariance_of(slopes: Jacobian, deviations: Float[Array, " quote"]) -> Covariance:
    """(J' W J)^-1, with W = diag(1 / deviations^2). A variable that has a part in a direction that
    moves no quote has an infinite variance, and such directions are left out of the rest."""
    _, sizes, directions = jnp.linalg.svd(slopes / deviations[:, None], full_matrices=False)
    seen = sizes > epsilon() ** 0.5 * sizes[0]
    covariance = einsum(
        "k,ki,kj->ij", jnp.where(seen, sizes, jnp.inf) ** -2, directions, directions
    )
    unseen = 1 - einsum("k,ki->i", seen, directions**2) > max(_LEAST_SHARE, 100 * epsilon())
    return jnp.where(jnp.diag(unseen), jnp.inf, covariance)


def parameter_errors(fit: "Fit") -> tuple[Any, Any]:
    """Two trees like the model. One has its standard errors, or 0 without bid-ask widths. The other
    is not 0 where those widths, or else the tolerances, leave a parameter undetermined."""
    slopes, widths = fit._slopes
    covariance = covariance_of(slopes, fit.tolerances if widths is None else widths)
    errors = np.sqrt(on_host(covariance).diagonal())
    chart, loose = Chart.of(fit.model).widened(), ~(errors <= _LOOSE)
    errors = np.where(loose | (widths is None), 0, errors)
    return _pushed(chart, chart.start(), errors), _pushed(chart, chart.start(), 1.0 * loose)


@program
def _pushed(chart: Chart, free: Free, sizes: Any) -> Any:
    """|d parameter / d variable| times each size, for parameters that have one variable each."""
    moves = jax.jvp(lambda x: eqx.filter(chart.at(x), is_real), (free,), (sizes,))[1]
    return jax.tree.map(jnp.abs, moves)
