"""TOML trade files, in Python and on the command line."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
from test_cli import DAY, POOL, column, in_python, run, run_json

import diffcdo as dc

MANUAL = (Path(__file__).parents[1] / "docs" / "files.md").read_text()
EXAMPLE = re.search(r"```toml\n(.*?)```", MANUAL, re.DOTALL)[1]


@pytest.fixture
def written(tmp_path):
    def write(old="", new=""):
        assert old in EXAMPLE
        (tmp_path / "trade.toml").write_text(EXAMPLE.replace(old, new, 1))
        return tmp_path / "trade.toml"

    return write


def test_the_manual_s_file_is_the_structure_that_it_describes(written):
    a, b = (dc.Pool([f"Stand-in {k}" for k in ks]) for ks in ((1, 2, 3), (3, 4)))
    pool = dc.Pool([dc.Layer(a, 0.1, 0.4), dc.Trigger(b, 1), "Stand-in 4"], [2, 1, 1])
    expected = dc.Tranche(pool, [0.1], [0.3], ["5Y"], coupon=0.01)
    assert jax.tree.all(jax.tree.map(np.array_equal, dc.read_trade(written()), expected))


def test_the_command_line_gives_python_s_counterparty_risk(written):
    path, seller = written('"5Y"', '"6M"\nfixed_recovery = 0.4'), "Stand-in 5"
    options = ["price", POOL, *DAY, "--trade", path, "--correlation", "0.3", "--seller", seller]
    rows = run_json(*options)["results"]
    found = dc.counterparty_risk(
        dc.read_trade(path), in_python()[1], dc.GaussianCopula(0.3), seller
    )
    assert rows[0]["engine"] == "exact"
    np.testing.assert_allclose(column(rows, "pv"), found.risk_free.pv, rtol=1e-13)
    np.testing.assert_allclose(column(rows, "adjustment"), found.adjustment, rtol=1e-13)
    assert "If Stand-in 5 may default" in run(*options).stdout
    assert "holds all the terms" in run(*options, "--maturity", "3Y", status=2).stderr


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("coupon_bp", "coupon", "trade 1: unknown key 'coupon'"),
        ("coupon_bp = 100", 'coupon_bp = "100bp"', "coupon_bp is '100bp', but must be a finite"),
        ("coupon_bp = 100", "coupon_bp = nan", "coupon_bp is nan"),
        ('maturity = "5Y"', "", "trade 1: 'maturity' is missing"),
        ('"5Y"', "5", "trade 1: maturity"),
        ('"5Y"', '["5Y", "7Y"]', "trade 1: maturity"),
        ("detach_pct = 30", "detach_pct = 3", "are 10 and 3, but must rise"),
        ("10\ndetach_pct = 30", "0.001\ndetach_pct = 0.003", "are in percent"),
        ('pool = "A"', 'pool = "C"', "member 1: there is no pool 'C'"),
        ('"Stand-in 1"', '{ pool = "super", attach_pct = 0, detach_pct = 9 }', "holds itself"),
        ("[2, 1, 1]", "[2, -1, 1]", r"pool 'super': notionals\[1\] is -1"),
        ("[2, 1, 1]", "[2, 1]", r"notionals has shape \(2,\)"),
        ("n = 1", "n = 1.5", "member 2: n is 1.5"),
        ("[pools.A]", '[pools.C]\nmembers = ["X"]\n[pools.A]', "no trade refers to the pool 'C'"),
        ("detach_pct = 40", 'detach_pct = "0.5%"', "are 10 and 0.5, but must rise"),
        ("[[trades]]", "[[trades]", "is not valid TOML"),
        ("[[trades]]", "[trades]", r"must be a list of one or more \[\[trades\]\] tables"),
    ],
)
def test_a_bad_file_is_refused_with_the_place(written, old, new, message):
    with pytest.raises(dc.InputError, match=f"trade.toml: .*{message}"):
        dc.read_trade(written(old, new))
