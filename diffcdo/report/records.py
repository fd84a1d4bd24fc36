"""Results as plain values in market units, which is what `--json` prints and the tables show."""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from diffcdo.analytics.counterparty import CounterpartyRisk
from diffcdo.analytics.proxy import RiskEquivalent
from diffcdo.books.risk import greeks
from diffcdo.errors import InputError
from diffcdo.market.market import Market
from diffcdo.models.base import Model
from diffcdo.numerics.arrays import epsilon, on_host, take
from diffcdo.pricing.prices import price
from diffcdo.products.base import Product, as_typed
from diffcdo.products.cds import Cds, CdsIndex
from diffcdo.products.option import IndexOption
from diffcdo.products.quotes import Quotes
from diffcdo.products.valuation import Valuation
from diffcdo.report.results import Record
from diffcdo.risk.measures import Greeks


def price_records(trades: Product, values: Valuation) -> list[Record]:
    errors = values.standard_error
    return rows_of(
        **identity(trades),
        **({} if errors is None else {"standard_error_bp": 1e4 * np.asarray(errors.par_spread)}),
        **_money(trades, values),
        par_spread_bp=1e4 * np.asarray(values.par_spread),
        engine=[values.engine] * len(trades.maturity),
        pv=values.pv,
        protection_leg=values.protection_leg,
        expected_loss_pct=100 * np.asarray(values.expected_loss),
        outstanding_pct=100 * np.asarray(values.outstanding),
        realised_loss_pct=100 * np.asarray(values.realised_loss),
    )


def bounds_records(trades: Product, found: Any) -> list[Record]:
    return rows_of(
        **identity(trades),
        coupon_bp=as_typed(trades.coupon, 1e4),
        lower_upfront_pct=100 * np.asarray(found.lower),
        upper_upfront_pct=100 * np.asarray(found.upper),
        lower_par_spread_bp=1e4 * np.asarray(found.lower_spread),
        upper_par_spread_bp=1e4 * np.asarray(found.upper_spread),
    )


def cds_records(trades: Cds, values: Valuation) -> list[Record]:
    """For CDS on flat hazards, whose par spreads are their quoted spreads."""
    spreads, ends = 1e4 * np.asarray(values.par_spread), list(map(str, trades.maturity))
    return rows_of(maturity=ends, quoted_spread_bp=spreads, **_money(trades, values))


def option_records(options: IndexOption, market: Market) -> list[Record]:
    """Its `index_delta` is in protection at the index's own coupon, which is what desks trade."""
    values, risk = on_host(price(options, market)), greeks(options, market)
    index = CdsIndex(options.pool, options.maturity[0], coupon=np.ravel(options.coupon)[0])
    cs01, ends = np.asarray(risk.cs01).sum((1, 2)), list(map(str, options.maturity))
    return rows_of(
        **identity(options),
        maturity_date=ends,
        notional=options.notional,
        premium_bp=1e4 * values.upfront,
        pv=values.pv,
        volatility_pct=100 * np.asarray(options.volatility),
        volatility_of=[options.lognormal_in] * len(ends),
        forward_spread_bp=1e4 * values.par_spread,
        cs01=cs01,
        index_delta=cs01 / np.asarray(greeks(index, market).cs01).sum(),
        vega_point=np.asarray(risk.vega) / 100,
    )


def _money(trades: Product, values: Valuation) -> Record:
    return {
        "coupon_bp": as_typed(trades.coupon, 1e4),
        "notional": trades.notional,
        "upfront_pct": 100 * np.asarray(values.upfront),
        "dirty_upfront_pct": 100 * np.asarray(values.dirty_upfront),
        "price_pct": 100 * np.asarray(values.price),
        "accrued": values.accrued,
        "cash_settlement": values.cash_settlement,
        "annuity": values.annuity,
    }


def risk_records(
    trades: Product, market: Market, model: Model, risk: Greeks, extras: Collection[str]
) -> list[Record]:
    """Correlation and recovery risks are for one point, which is 0.01."""
    cs01 = np.asarray(risk.cs01)
    totals, by_name = measure_columns(risk, extras)
    totals = {"cs01": cs01.sum((1, 2))} | totals
    parameters = model.correlation_parameters()
    slopes = [np.asarray(p.of(risk.model)) for p in parameters]
    surfaces = [p for p in parameters if p.role == "skew"]
    if slopes and not np.isnan(slopes[0]).all():  # as at a singular matrix of factors
        parallel = sum(np.reshape(x, (len(cs01), -1)).sum(1) for x in slopes)
        totals["correlation_point"] = parallel / 100
    if risk.standard_error is not None:
        totals["cs01_standard_error"] = risk.standard_error.total_cs01
        by_name["cs01_standard_error"] = risk.standard_error.cs01_by_name
    if any(p.role == "loading" for p in parameters):
        by_loading = np.asarray(risk.correlation) / 100
        by_name["loading_point"] = _in_market_order(model, market, by_loading)
        totals["loading_point"] = totals.pop("correlation_point")
    records = rows_of(**identity(trades), **totals)
    for trade, record in enumerate(records):
        columns = {key: np.asarray(values)[trade] for key, values in by_name.items()}
        record["names"] = name_rows(market.names, market.tenors, cs01[trade], columns)
        for number, surface in enumerate((p.owner(risk.model) for p in surfaces), start=1):
            rows = strike_rows(surface, np.asarray(surface.correlations)[trade])
            index = {"index": number} if len(surfaces) > 1 else {}
            record.setdefault("strikes", []).extend(index | row for row in rows)
        if rows := parameter_rows(model, take(risk.model, trade), "derivative"):
            record["parameters"] = rows
    return records


def measure_columns(risk: Greeks, extras: Collection[str]) -> tuple[Record, Record]:
    """The hedges and the `EXTRA_MEASURES` that are asked for: by trade, and by trade and name."""
    deltas = ("index_delta", "proportional_index_delta", "traded_index_delta")
    totals: Record = {key: getattr(risk, key) for key in deltas}
    by_name: Record = {"hedge_notional": risk.hedge_notional}
    if "gamma" in extras:
        totals["index_gamma"] = risk.index_gamma
    if "recovery" in extras:
        by_name["recovery_point"] = np.asarray(risk.recovery) / 100
        totals["recovery_point"] = by_name["recovery_point"].sum(1)
    if "rates" in extras:
        totals["ir01"] = np.asarray(risk.ir01).sum(1)
    if "jump-to-default" in extras:
        by_name["jump_to_default"] = risk.jump_to_default
    if "hedge-ratio" in extras:
        by_name["hedge_ratio"] = risk.hedge_ratio
        totals["expected_loss_delta"] = risk.expected_loss_delta
    if "theta" in extras:
        totals["theta"] = risk.theta
    return totals, by_name


def strike_rows(surface: Any, slopes: Any) -> list[Record]:
    """The risk to each of a surface's base correlations."""
    return rows_of(
        maturity=[str(each) for each in surface.maturities for _ in surface.strikes],
        strike_pct=as_typed(surface.strikes * len(surface.maturities), 100),
        correlation_point=np.ravel(slopes) / 100,
    )


def name_risk_records(trades: Product, risk: Greeks) -> list[Record]:
    """One for each trade and name."""
    market, rows = risk._market, rows_of(**identity(trades))
    cs01 = np.reshape(risk.cs01, (len(rows), *market.hazards.shape))
    by_name = {"hedge_notional": risk.hedge_notional}
    if risk.standard_error is not None:
        by_name["cs01_standard_error"] = risk.standard_error.cs01_by_name
    for trade, row in enumerate(rows):
        columns = {key: np.reshape(x, cs01.shape[:2])[trade] for key, x in by_name.items()}
        row["names"] = name_rows(market.names, market.tenors, cs01[trade], columns)
    return by_trade_and_name(rows)


def by_trade_and_name(risks: list[Record]) -> list[Record]:
    keys = ("maturity", "attach_pct", "detach_pct", "start", "n", "reference")
    return [{k: row[k] for k in keys if k in row} | name for row in risks for name in row["names"]]


def name_rows(names: Any, tenors: Any, cs01: Any, columns: dict[str, Any]) -> list[Record]:
    labels = list(map(str, tenors))
    by_tenor = [dict(zip(labels, row, strict=True)) for row in cs01.tolist()]
    return rows_of(name=names, cs01=cs01.sum(1), **columns, cs01_by_tenor=by_tenor)


def in_a_row(trades: Any) -> Any:
    """With an axis of trades, even if there is only one."""
    return jax.tree.map(np.atleast_1d, trades)


def _in_market_order(model: Any, market: Market, by_row: np.ndarray) -> np.ndarray:
    """0 for a name that the model lacks."""
    place = {name: k for k, name in enumerate(model.names or market.names)}
    padded = np.append(by_row, 0 * by_row[:, :1], axis=1)
    return padded[:, [place.get(name, -1) for name in market.names]]


def parameter_rows(model: Model, values: Any, key: str) -> list[Record]:
    """A row for each number of its shape parameters, from `values` that are laid out as it is."""
    rows = []
    for each in (each for each in model.parameter_specs() if each.role == "shape"):
        found, (*within, name) = np.asarray(each.of(values)), map(str, each.place)
        numbered = [f"{name.removesuffix('s')} {k + 1}" for k in range(found.size)]
        labels = numbered if found.ndim else [name]
        part = {}
        if within and within[-1].isdigit():
            part["factor"] = f"{int(within[-1]) + 1} {type(each.owner(model)).__name__}"
        rows += [part | row for row in rows_of(parameter=labels, **{key: found.ravel()})]
    return rows


def parameter_values(model: Model, values: Any) -> list[float]:
    """The numbers of the `parameter_rows`, which here need not be finite."""
    shapes = (each for each in model.parameter_specs() if each.role == "shape")
    return [x for each in shapes for x in np.ravel(each.of(values)).tolist()]


def quote_risk_records(quotes: Quotes, risk: Greeks) -> list[list[Record]]:
    return [rows_of(**identity(quotes), quote01=row) for row in np.asarray(risk.quote01)]


def identity(trades: Product | Quotes) -> Record:
    return {"maturity": list(map(str, trades.maturity)), **trades.labels()}


def without_noise(amounts: Any) -> np.ndarray:
    """With 0 for those that are only the rounding error of the largest."""
    sizes = np.abs(amounts)
    return np.where(sizes <= epsilon() ** 0.7 * sizes.max(initial=0), 0.0, amounts)


def reasons_by_id(reasons: dict[str, str]) -> list[Record]:
    return rows_of(id=list(reasons), message=list(reasons.values()))


def rows_of(**columns: Any) -> list[Record]:
    arrays = {key: np.asarray(column) for key, column in columns.items()}
    for key, array in arrays.items():
        if array.dtype.kind == "f" and not np.isfinite(array).all():
            raise InputError(f"these inputs give no finite {key}")
    rows = zip(*(array.tolist() for array in arrays.values()), strict=True)
    return [dict(zip(arrays, row, strict=True)) for row in rows]


def counterparty_records(trades: Product, found: CounterpartyRisk) -> list[Record]:
    errors = found.standard_error
    return rows_of(
        **identity(trades),
        risky_par_spread_bp=1e4 * np.asarray(found.risky.par_spread),
        risky_pv=found.risky.pv,
        adjustment=found.adjustment,
        **({} if errors is None else {"adjustment_standard_error": errors}),
    )


def proxy_records(trades: Product, found: RiskEquivalent) -> list[Record]:
    """Correlation risks are for one point, which is 0.01."""
    risks = {}
    for prefix, risk in (("", found.real_risk), ("proxy_", found.proxy_risk)):
        risks[f"{prefix}cs01"] = np.ravel(risk.cs01.sum((-2, -1)))
        risks[f"{prefix}correlation_point"] = np.ravel(risk.correlation) / 100
    return rows_of(
        **identity(trades),
        engine=[found.matched.engine] * len(trades.maturity),
        matched_spread_bp=1e4 * np.ravel(found.matched.par_spread),
        proxy_attach_pct=100 * np.ravel(found.tranche.attach),
        proxy_detach_pct=100 * np.ravel(found.tranche.detach),
        par_spread_bp=1e4 * np.ravel(found.value.par_spread),
        pv=np.ravel(found.value.pv),
        mapping_point=np.ravel(found.mapping_risk) / 100,
        **risks,
    )
