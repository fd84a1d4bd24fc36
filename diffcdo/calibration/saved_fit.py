"""What is kept of a fit when it is saved."""

import datetime as dt

import equinox as eqx

from diffcdo.display import Shown
from diffcdo.engines.base import Engine
from diffcdo.market.basis import IndexBasis
from diffcdo.market.dates import Conventions
from diffcdo.models.base import Model


class SavedModel(Shown):
    """A fitted model, with what is needed to price as it was fitted.

    Attributes:
        model: the fitted model.
        basis: the index basis of the fit, if it had one.
        names: those of the market that it was fitted in, which give the order of any loadings or
            alphas.
        date, conventions, engine: those of the fit.
        converged: whether the fit was within its tolerances.
        caveats: those of the fit. A file of version 3 or earlier has none.

    Examples:
        >>> dc.save_model(fit, "model.json")
        >>> saved = dc.load_model("model.json")
        >>> value = dc.price(tranches, market.with_basis(saved.basis), saved.model)
        >>> print(value.par_spread.round(4))
        [0.1073 0.0733]
    """

    model: Model
    basis: IndexBasis | None
    engine: Engine
    names: tuple[str, ...] = eqx.field(static=True)
    date: dt.date = eqx.field(static=True)
    conventions: Conventions = eqx.field(static=True)
    converged: bool = eqx.field(static=True)
    caveats: tuple[str, ...] = eqx.field(static=True, default=())
