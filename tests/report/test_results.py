"""Tables, plots and reports; and how the program reports progress and ends."""

import base64
import csv
import io
import json
import os
import re
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from support import DATA, DATE, FLAT, assert_within
from support.cli import CALIBRATE, run

import diffcdo as dc

NAMES = ["<b>", "[red]x", r"$\bad$", "=SUM(A1)", "_a\x1b[2J"]
MARKET = dc.Market.from_hazards(NAMES, np.arange(1, 6) / 50, 0.4, FLAT, date=DATE)
POOL, MODEL = dc.Pool(NAMES), dc.GaussianCopula(0.3)
TRADES = dc.Tranche(POOL, [0, 0.1], [0.1, 0.3], "1Y")


def axes():
    return Figure().add_subplot()


def drawn(ax):
    """Its lines, once it has been rendered, and has a title and a unit."""
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert ax.get_title()
    assert ax.get_xlabel()
    return [np.array(line.get_data()) for line in ax.lines]


def test_a_table_holds_the_result_in_every_form(tmp_path):
    value = dc.price(TRADES, MARKET, MODEL)
    table = dc.tabulate(value, TRADES)
    spreads = (1e4 * np.asarray(value.par_spread)).tolist()
    assert table.to_frame()["par_spread_bp"].tolist() == spreads
    table.to_csv(tmp_path / "t.csv"), table.to_json(tmp_path / "t.json")
    rows = csv.DictReader(io.StringIO((tmp_path / "t.csv").read_text()))
    assert [float(row["par_spread_bp"]) for row in rows] == spreads
    assert [
        row["par_spread_bp"] for row in json.loads((tmp_path / "t.json").read_text())
    ] == spreads
    for text in (str(table), table._repr_html_()):
        assert f"{spreads[0]:,.3f}" in text
        assert "10-30%" in text
    swap = dc.Cds(NAMES[0], "1Y")
    assert dc.tabulate(dc.price(swap, MARKET), swap).rows[0]["reference"] == "<b>"
    with pytest.raises(dc.InputError, match="needs the trades that were priced"):
        dc.tabulate(value)


def test_names_stay_text_wherever_they_are_written():
    risk = dc.greeks(TRADES, MARKET, MODEL)
    table = dc.tabulate(risk)
    assert_within(table.to_frame()["cs01"], np.ravel(risk.cs01.sum(-1)), rtol=1e-7)
    assert "[red]x" in str(table)
    assert "\x1b" not in str(table)
    assert "&lt;b&gt;" in table._repr_html_()
    assert "<b>" not in table._repr_html_()
    assert ",'=SUM(A1)," in table.to_csv()
    assert [row["name"] for row in json.loads(table.to_json())][:5] == NAMES
    ax = dc.plot.deltas(risk, 1, ax=axes())
    drawn(ax)  # which fails if a name is taken for mathematics
    assert [bar.get_width() for bar in ax.patches] == sorted(risk.cs01[1].sum(-1).tolist())
    assert r"$\bad$" in [label.get_text() for label in ax.get_yticklabels()]


def test_plots_show_the_numbers_in_market_units():
    value, found = dc.price(TRADES, MARKET, MODEL), dc.loss_distribution(POOL, MARKET, MODEL, "1Y")
    over_time = drawn(dc.plot.expected_loss(TRADES, MARKET, MODEL, ax=axes()))
    assert_within([line[1, -1] for line in over_time], 100 * value.expected_loss, rtol=1e-7)
    spreads = drawn(dc.plot.spread_against_correlation(TRADES, MARKET, [0.1, 0.3], ax=axes()))
    assert_within(spreads[1][:, 1], [30, 1e4 * value.par_spread[1]], rtol=1e-7)
    [tail] = drawn(dc.plot.loss_distribution({NAMES[2]: found}, ax=axes()))
    assert_within(tail[:, 1], [12, 100 * found.probabilities[2:].sum()], rtol=1e-7)
    [skew] = drawn(dc.plot.skew(dc.BaseCorrelation([0.03, 0.07], "5Y", [0.2, 0.4]), ax=axes()))
    assert_within(skew, [[3, 7], [20, 40]], rtol=1e-7)
    dic = dc.load_model(DATA / "dic-v1.json").model
    [factor] = drawn(dc.plot.dic_factor(dic, ax=axes()))
    assert_within(factor[:, 0], [dic.values[0, 0], 100], rtol=1e-7)
    uniforms = MODEL.sample(jax.random.key(0), 10, 2)
    np.testing.assert_array_equal(drawn(dc.plot.copula_samples(uniforms, ax=axes()))[0], uniforms.T)
    layers = [dc.Layer(dc.Pool(names), 0, 1) for names in (NAMES[:3], NAMES[1:])]
    ax = dc.plot.overlap(dc.Pool(layers), ax=axes())
    assert [text.get_text() for text in ax.texts] == ["3", "2", "2", "4"]


def test_a_report_is_one_page_with_the_inputs_results_and_plots(tmp_path):
    page, table = tmp_path / "<i>.html", tmp_path / "fit.csv"
    options = ["--kind", "frank", "--tolerance-bp", "900", "--report", page, "--csv", table]
    result = run(*CALIBRATE, *options, "--out", tmp_path / "<b>.json", "--json")
    assert re.search(r"frank: after step 1, at \d+ s, the worst error is", result.stderr)
    text, quotes = page.read_text(), json.loads(result.stdout)["quotes"]
    for part in (
        "stand-in-pool.csv",
        "3.35%",
        "ISDA standard",
        "FrankCopula(theta=",
        "&lt;b&gt;.json",
    ):
        assert part in text
    assert f"{quotes[1]['error_bp']:,.3f}" in text
    assert not re.search(r"<script|<b>|<link|https?:", text)
    images = re.findall(r'alt="([^"]*)" src="data:image/svg\+xml;base64,([^"]*)"', text)
    assert [title for title, _ in images][:2] == [
        "Fit against tolerance",
        "The optimiser&#x27;s history",
    ]
    assert all(b"<svg" in base64.b64decode(data) for _, data in images)
    assert len(table.read_text().splitlines()) == 1 + len(quotes)
    assert "another output" in run(*CALIBRATE, "--csv", page, "--report", page, status=2).stderr


def test_a_write_that_is_interrupted_leaves_the_old_file(tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    (tmp_path / "old.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        dc.ResultTable("", [{"pv": 1}], ()).to_csv(tmp_path / "old.csv")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("old.csv", "old")]


def test_ctrl_c_ends_a_long_fit_cleanly(tmp_path):
    saved, cache = tmp_path / "model.json", tmp_path / "cache"
    saved.write_text("old")
    # A background job starts with Ctrl-C ignored, and the tests may be one.
    start = "import signal, diffcdo.cli.app as a; signal.signal(2, signal.SIG_DFL); a.main()"
    command = [sys.executable, "-c", start, *CALIBRATE, "--kind", "cs", "--out", saved]
    with subprocess.Popen(
        command,
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        while process.poll() is None and not (cache.is_dir() and any(cache.iterdir())):
            time.sleep(0.1)
        process.send_signal(signal.SIGINT)
        output = process.communicate()
    assert (process.returncode, *output) == (130, "", "interrupted\n")
    assert saved.read_text() == "old"
