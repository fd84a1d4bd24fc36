"""The risk-equivalent tranche: a plain one that stands in for a CDO² or CDO³."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers, concrete, require_type
from diffcdo.display import Shown
from diffcdo.engines.base import Engine
from diffcdo.market.market import Market
from diffcdo.market.pool import Pool
from diffcdo.models.base import Model
from diffcdo.models.copulas.gaussian import GaussianCopula, checked_one_correlation
from diffcdo.numerics.arrays import replace
from diffcdo.numerics.programs import program
from diffcdo.numerics.roots import implicit_root
from diffcdo.pricing.preparation import prepare
from diffcdo.pricing.prices import price, priced
from diffcdo.pricing.problem import Problem
from diffcdo.products.nested import nested
from diffcdo.products.quotes import label
from diffcdo.products.tranche import Tranche, require_spot
from diffcdo.products.valuation import Valuation
from diffcdo.risk.measures import Greeks, trade_greeks


class RiskEquivalent(Shown):
    """A plain tranche that stands in for a nested one, and how well it does.

    Attributes:
        tranche: the proxy, with the trade's own maturity, coupon, upfront and notional.
        matched: the real trade's value at the mapping correlation, whose par spread is the proxy's.
        value: the proxy's, under the model that was given.
        mapping_risk: the derivative of `value.pv` in the mapping correlation.
        real_risk, proxy_risk: the Greeks of each, at the mapping correlation.

    Examples:
        >>> found = dc.risk_equivalent_tranche(dc.read_trade("squared.toml"), market, fit.model)
        >>> print(found.tranche.attach.round(3), found.tranche.detach.round(3))
        [0.056] [0.256]
    """

    tranche: Tranche
    matched: Valuation
    value: Valuation
    mapping_risk: Float[Array, "*trade"]
    real_risk: Greeks
    proxy_risk: Greeks


def risk_equivalent_tranche(
    trades: Tranche,
    market: Market,
    model: Model,
    *,
    correlation: Numbers = 0.2,
    engine: Engine | None = None,
) -> RiskEquivalent:
    """Maps tranches on nested layers to plain ones, which a base correlation surface can value.

    Each name's notional is its mean over the pools at the bottom. The proxy is as thick as the
    trade, in money, and attaches where it has the same par spread under a Gaussian copula.

    Args:
        trades: tranches of a pool that holds layers.
        market: the names' curves and recoveries, with discounting.
        model: what values the proxy, such as a `BaseCorrelation` or a `MappedBaseCorrelation`.
        correlation: the mapping correlation.
        engine: for the real trade, as for `price`.

    Returns:
        The proxy, its value, and the Greeks of both.

    Examples:
        >>> found = dc.risk_equivalent_tranche(dc.read_trade("squared.toml"), market, fit.model)
        >>> print(found.value.par_spread.round(4))
        [0.0436]
    """
    require_spot(trades, "a risk-equivalent tranche")
    require_type("model", model, Model, "a model, like `fit.model`")
    copula = GaussianCopula(checked_one_correlation(correlation))
    unit = jax.tree.map(jnp.ones_like, copula)
    real_value = functools.partial(price, trades, market, engine=engine)
    matched, real_change = jax.jvp(real_value, (copula,), (unit,))
    pool, widths = _average_pool(trades, market)

    def at(attach: Array) -> Tranche:
        detach = jnp.minimum(attach + widths, 1)
        return replace(trades, pool=pool, attach=attach + 0 * widths, detach=detach)

    problem = prepare(at(jnp.zeros(())), market, copula, None)
    ends = (jnp.maximum(problem.payoff.realised[0] - 0.999 * widths, 0), 1 - widths)
    _require_reach(trades, matched, [price(at(end), market, copula) for end in ends])
    attach, attach_change = jax.jvp(
        lambda c, spreads: _attachments(problem.with_model(c), spreads, *ends),
        (copula, matched.par_spread),
        (unit, real_change.par_spread),
    )
    proxy = at(attach)
    worth, change = jax.jvp(lambda a: price(at(a), market, model), (attach,), (attach_change,))
    risks = (
        trade_greeks(trades, market, copula, engine),
        trade_greeks(proxy, market, copula, None),
    )
    return RiskEquivalent(proxy, matched, worth, change.pv, *risks)


def _average_pool(trades: Tranche, market: Market) -> tuple[Pool, Float[Array, "*trade"]]:
    """Returns the average of the pools at the bottom, and each trade's width as a share of it."""
    held = nested([trades.pool], market)
    if not trades.pool.parts or any(held.nest.counts):
        needed = "a pool that holds layers, and no triggers"
        raise InputError(f"a risk-equivalent tranche needs {needed}")
    notionals = held.notionals / _pools_of_names(trades.pool)
    widths = (trades.detach - trades.attach) / notionals.sum()
    if (known := concrete(widths)) is not None and known.max() > 1 + 1e-9:
        raise InputError(
            f"the trade is {known.max():.4g} times as thick as the average of its pools, so no "
            "tranche of that can stand in for it"
        )
    return Pool(held.names, notionals), jnp.minimum(widths, 1)


def _pools_of_names(pool: Pool) -> int:
    holds_names = len(pool.parts) < len(pool.members)
    return holds_names + sum(_pools_of_names(part.pool) for part in pool.parts)


def _require_reach(trades: Tranche, matched: Valuation, ends: list[Valuation]) -> None:
    spreads = [each.par_spread for each in (matched, *ends)]
    if (known := concrete([*spreads, trades.attach, trades.detach])) is None:
        return
    for row, (spread, most, least, *strikes) in enumerate(known.reshape(5, -1).T):
        if not (least * (1 - 1e-9) <= spread <= most * (1 + 1e-9) and spread > 0):
            raise InputError(
                f"{label(trades.maturity[row], *strikes)} has a par spread of "
                f"{1e4 * spread:.6g} bp, but a proxy of its thickness reaches only "
                f"{1e4 * least:z.6g} to {1e4 * most:.6g} bp"
                + ("" if spread > 0 else ", and none can be told from a spread of 0")
            )


@program
def _attachments(problem: Problem, spreads: Array, lower: Array, upper: Array) -> Array:
    """Solves for the attachments that give these par spreads. The problem's tranches attach at 0,
    so their detachments are their widths."""

    def excess(attach: Array, args: tuple[Problem, Array]) -> Array:
        (problem, spreads), flat = args, attach.ravel()
        strikes = {"attach": flat, "detach": jnp.minimum(flat + problem.payoff.detach, 1)}
        moved = problem.with_payoff(replace(problem.payoff, **strikes, fixed_strikes=False))
        return jnp.arcsinh(1 - priced(moved).values.par_spread.reshape(attach.shape) / spreads)

    return implicit_root(excess, (problem, spreads), jnp.minimum(lower + 0.05, upper), lower, upper)
