"""Draws the manual's pictures into `docs/img`, from the packaged stand-in pool.

Run `make figures`.
"""

from collections.abc import Callable, Iterator
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import jax
from matplotlib.figure import Figure

import diffcdo as dc
from diffcdo.cli import demo_report

FOLDER, END = Path(__file__).with_name("img"), "2012-12-20"
Plot = Callable[..., Any]  # which draws on `ax`


def pictures() -> Iterator[tuple[str, list[Plot]]]:
    """Each file's name, and the plots that stand side by side in it."""
    data = files("diffcdo") / "data"
    pool, discount = dc.read_pool(data / "stand-in-pool.csv"), dc.DiscountCurve.flat(0.04)
    terms: Any = {"date": "2008-03-14", "conventions": "mid-period"}
    market = dc.read_market(data / "stand-in-pool.csv", discount, **terms)
    quotes = dc.read_tranche_quotes(data / "itraxx-s8-quotes.csv", pool)

    def tails(models: dict[str, dc.Model]) -> Plot:
        found = {k: dc.loss_distribution(pool, market, x, END) for k, x in models.items()}
        return partial(dc.plot.loss_distribution, found)

    fits, gaussian = demo_report.rival_fits(quotes, market), dc.GaussianCopula(0.3)
    yield "fits", list(demo_report.comparison_plots(fits))
    yield "dic", [partial(dc.plot.dic_factor, fits["DIC"].model)]
    survival = {"Conditional Survival": fits["Conditional Survival"]}
    yield "conditional-survival", list(demo_report.comparison_plots(survival))[1:]
    yield "gaussian", [partial(dc.plot.spread_against_correlation, quotes.tranches, market)]
    others = {"double t": dc.DoubleTCopula(0.3, 5, 5), "Clayton": dc.ClaytonCopula(0.25)}
    yield "copulas", [tails({"Gaussian": gaussian, **others, "Frank": dc.FrankCopula(3.0)})]
    markdown = dc.GaussianCopula(0.6, recovery=dc.MarkdownRecovery())
    yield "recovery", [tails({"fixed": dc.GaussianCopula(0.6), "markdown": markdown})]
    surface = dc.calibrate(dc.BaseCorrelation(), quotes, market).model
    yield "base-correlation", [partial(dc.plot.skew, surface)]
    sold = dc.Tranche(pool, 0.03, 0.06, END, coupon=0.05, notional=-1e7)
    after = market.moved_to("2008-03-21").shocked(proportion=0.03, rates_bp=-10)
    found = dc.explain(sold, (market, gaussian), (after, dc.GaussianCopula(0.32)), by_name=False)
    yield "waterfall", [partial(dc.plot.waterfall, found, "greeks")]
    delta = float(dc.greeks(sold, market, gaussian).index_delta)
    book = dc.Book({"sold": sold, "hedge": dc.CdsIndex(pool, END, coupon=0.01, notional=-delta)})
    shocks: Any = {"proportion": [-0.5, -0.25, 0, 0.25, 0.5, 1], "correlation": [-0.1, 0, 0.1, 0.2]}
    yield "stress", [partial(dc.plot.heat_map, dc.stress(book, market, gaussian, **shocks))]
    dates = [
        "2008-03-14",
        *(f"{year}-{month}-20" for year in range(2008, 2013) for month in ("06", 12)),
    ]
    bought = dc.Tranche(pool, 0.06, 0.09, END, coupon=0.03, notional=1e7)
    future = dc.future_values(
        bought, market, survival["Conditional Survival"], dates, key=jax.random.key(0), paths=2048
    )
    yield "exposure", [partial(dc.plot.exposure, future)]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for name, plots in pictures():
        figure = Figure(figsize=(5.8 * len(plots), 3.8), layout="constrained")
        for k, plot in enumerate(plots, start=1):
            plot(ax=figure.add_subplot(1, len(plots), k))
        figure.savefig(FOLDER / f"{name}.png", dpi=120, metadata={"Software": None})


if __name__ == "__main__":
    main()
