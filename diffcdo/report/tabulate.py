"""`tabulate`, which makes a table of any result."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from diffcdo.calibration.fit import Fit
from diffcdo.checks import InputError
from diffcdo.counterparty import CounterpartyRisk
from diffcdo.distribution import LossDistribution
from diffcdo.greeks.measures import Greeks
from diffcdo.pricing.valuation import Valuation
from diffcdo.problem import Trades
from diffcdo.proxy import RiskEquivalent
from diffcdo.report import fit_records, records, structured
from diffcdo.report.results import ResultTable
from diffcdo.report.tables import VALUE_TITLE, price_table, quotes_table, table

Result = Valuation | Greeks | Fit | LossDistribution | CounterpartyRisk | RiskEquivalent


def tabulate(result: Result, trades: Trades | None = None) -> ResultTable:
    """A result as a table in market units, to print, to show in a notebook or to export.

    Args:
        result: `Greeks` give a row for each trade and name, and a `Fit` one for each quote.
        trades: those that were priced, which a `Valuation` and a `CounterpartyRisk` need.

    Example:
        tabulate(price(tranches, market, model), tranches).to_csv("prices.csv")
    """
    if isinstance(result, Fit):
        return quotes_table(fit_records.fit_record(result))
    if isinstance(result, LossDistribution):
        columns = {"loss_pct": 100 * np.asarray(result.losses), "probability": result.probabilities}
        return table("The distribution of the pool's loss", records.rows_of(**columns))
    if isinstance(result, Greeks):
        return table(
            "Risk to each name", records.name_risk_records(_in_a_row(result._trades), result)
        )
    if isinstance(result, RiskEquivalent):
        rows = structured.proxy_records(_in_a_row(result.real_risk._trades), result)
        return table("The risk-equivalent tranche", rows)
    if not isinstance(result, Valuation | CounterpartyRisk):
        raise InputError(f"a {type(result).__name__} is not a result that can be made a table")
    values = result if isinstance(result, Valuation) else result.risky
    if not isinstance(trades, Trades) or trades.coupon.shape != values.pv.shape:
        raise InputError(f"a table of a {type(result).__name__} needs the trades that were priced")
    trades, result = _in_a_row(trades), jax.tree.map(jnp.ravel, result)
    if isinstance(result, Valuation):
        return price_table(VALUE_TITLE, records.price_records(trades, result))
    return table("Counterparty risk", structured.counterparty_records(trades, result))


def _in_a_row(trades: Any) -> Any:
    """With an axis of trades, even if there is only one."""
    return jax.tree.map(jnp.atleast_1d, trades)
