"""How public objects print, and how messages name settings."""

import dataclasses
import xml.etree.ElementTree as ET

import jax
import numpy as np
import pytest
from support import flat_market
from support.cli import run
from support.models import TRAINED

import diffcdo as dc

MARKET = flat_market(np.linspace(0.01, 0.03, 125))
POOL = dc.Pool(MARKET.names)
TRADES = dc.Tranche(POOL, [0, 0.03], [0.03, 0.07], "5Y")
QUOTES = dc.TrancheQuotes(dc.Pool(MARKET.names[:4]), 0, 0.1, "1Y", running=0.02)


def shown_in_full(thing):
    text = repr(thing)
    assert len(text.splitlines()) <= 16
    assert len(text) < 1500
    assert "f64[" not in text
    assert ET.fromstring(f"<div>{thing._repr_html_()}</div>").find("table") is not None
    return text


def test_every_public_class_can_show_itself():
    plain = {dc.InputError, dc.ReadOptions, dc.Arbitrage, dc.BoundModel, dc.Contract, dc.Estimate}
    classes = [x for x in map(dc.__getattr__, dc.__all__) if isinstance(x, type)]
    assert {x for x in classes if not hasattr(x, "_repr_html_")} <= plain


@pytest.mark.parametrize("kind", TRAINED)
def test_a_model_prints_in_a_few_lines(kind):
    assert shown_in_full(TRAINED[kind]).startswith(type(TRAINED[kind]).__name__)


def test_numbers_are_printed_and_long_arrays_summarised():
    assert repr(dc.GaussianCopula(0.3)) == "GaussianCopula(correlation=0.3)"
    assert "factors[0]=PolyaProcess(nodes=3, alpha=1.5, beta=0.01)" in repr(TRAINED["cs"])
    assert "hazards=125 by 1 values from 0.01 to 0.03" in shown_in_full(MARKET)
    assert "pool=Pool(125 names)" in shown_in_full(TRADES)
    assert "key=7" in shown_in_full(dc.MonteCarlo(jax.random.key(7)))
    seen = []
    jax.eval_shape(lambda model: seen.append(repr(model)), dc.GaussianCopula(0.3))
    assert "correlation=traced" in seen[0]


def test_a_fit_shows_its_verdict_and_a_row_for_each_quote():
    fit = dc.calibrate(dc.BaseCorrelation(), QUOTES, MARKET)
    assert "converged=True" in shown_in_full(fit)
    assert "<td>1Y 0-10%</td>" in fit._repr_html_()
    values = dc.price(QUOTES.tranches, MARKET, fit.model)
    assert "par_spread=[0.02]" in shown_in_full(values)
    assert dataclasses.is_dataclass(values)


def test_a_name_cannot_put_markup_in_a_notebook():
    assert "<b>" not in dc.Pool(["<b>", "A"])._repr_html_()


def test_a_message_names_python_s_argument_or_the_command_s_option(tmp_path):
    (path := tmp_path / "pool.csv").write_text("name,recovery,spread_bp\nA,0.4,90\n")
    assert "like --tenor 5Y" in run("check", path, status=2).stderr
    with pytest.raises(dc.InputError, match=r"like ReadOptions\(tenor='5Y'\)$"):
        dc.read_cds_quotes(path, date="2025-11-19")
