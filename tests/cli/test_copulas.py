"""The other copulas, baskets and simulation, from the command line."""

import json

import jax
import numpy as np
import pytest
from support import DATA, assert_within
from support.cli import CALIBRATE, DAY, POOL, PRICE, column, in_python, run, run_json

import diffcdo as dc
from diffcdo.cli.copulas import Copulas

NAMES = dc.read_pool(POOL).names
BASKETS = [
    "equal.csv",
    *DAY,
    "--maturity",
    "1Y",
    "--nth",
    "1,2",
    "--coupon-bp",
    "100",
    "--fixed-recovery",
    "0.4",
]
SAVED = {
    "gaussian": dc.GaussianCopula(loadings=[[0.5, 0.25], [0.5, -0.25]], names=NAMES[:2]),
    "student-t": dc.StudentTCopula(0.3, dof=5),
    "double-t": dc.DoubleTCopula(0.3, market_dof=4, recovery=dc.MarkdownRecovery()),
    "random-factor-loadings": dc.RandomFactorLoadings([0.9, 0.4], [-2]),
    "clayton": dc.ClaytonCopula(0.2),
    "gumbel": dc.GumbelCopula(1.2),
    "frank": dc.FrankCopula(3),
}


@pytest.fixture(autouse=True)
def equal_notionals(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [line.split(",") for line in POOL.read_text().splitlines()]
    k = rows[0].index("notional")
    (tmp_path / "equal.csv").write_text("\n".join(",".join(r[:k] + r[k + 1 :]) for r in rows))


def matrix_file(path, matrix, names=NAMES):
    """As pandas writes one, with no heading over the names."""
    rows = [",".join([name, *map(str, row)]) for name, row in zip(names, matrix, strict=True)]
    path.write_text("\n".join(["," + ",".join(names), *rows]))
    return path


@pytest.mark.parametrize(
    ("copula", "correlation", "model"),
    [
        ("student-t:5", "30%", dc.StudentTCopula(0.3, 5)),
        ("double-t:4,6", "0.3", dc.DoubleTCopula(0.3, market_dof=4, name_dof=6)),
        ("double-t:inf,6", "0.3", dc.DoubleTCopula(0.3, name_dof=6)),
        ("random-factor-loadings:0.9,-2,0.4", None, dc.RandomFactorLoadings([0.9, 0.4], [-2])),
        ("clayton:0.2", None, dc.ClaytonCopula(0.2)),
        ("gumbel:1.2", None, dc.GumbelCopula(1.2)),
        ("frank:3", None, dc.FrankCopula(3)),
    ],
)
def test_each_copula_can_be_spelt_out(copula, correlation, model):
    found = Copulas(copula=copula, correlation=correlation).spelt_copula(None, dc.ReadOptions())
    assert jax.tree.all(jax.tree.map(np.array_equal, found, model))


@pytest.mark.long
def test_the_risk_of_baskets_under_a_matrix_is_python_s(tmp_path):
    size, market = len(NAMES), in_python()[1]
    matrix = 0.8 ** np.abs(np.subtract.outer(np.arange(size), np.arange(size))) ** 0.5
    path = matrix_file(tmp_path / "matrix.csv", matrix, NAMES[::-1])
    options = ["--correlation-matrix", path, "--paths", "2048", "--seed", "3"]
    rows = run_json("risk", *BASKETS, *options)["results"]
    engine = dc.MonteCarlo(jax.random.key(3), paths=2048, sobol=True, importance_sampling=True)
    baskets = dc.NthToDefault(dc.Pool(NAMES), [1, 2], "1Y", coupon=0.01, fixed_recovery=0.4)
    risk = dc.greeks(baskets, market, dc.GaussianCopula(matrix, names=NAMES[::-1]), engine=engine)
    assert column(rows, "n").tolist() == [1, 2]
    assert (column(rows, "standard_error_bp") > 0).all()
    assert_within(column(rows, "cs01"), risk.cs01.sum((1, 2)), rtol=1e-12)
    assert_within(column(rows, "cs01_standard_error"), risk.standard_error.total_cs01, rtol=1e-7)
    assert "1Y default 2: the largest" in run("risk", *BASKETS, *options).stdout


def test_an_indefinite_matrix_is_repaired_only_on_request(tmp_path):
    matrix = np.eye(len(NAMES))
    matrix[0, 1:3] = matrix[1:3, 0] = 0.9
    options = [
        "--correlation-matrix",
        matrix_file(tmp_path / "matrix.csv", matrix),
        "--paths",
        2048,
    ]
    refusal = run("price", *BASKETS, *options, status=2).stderr
    assert "matrix.csv: the correlation matrix is not positive semi-definite" in refusal
    assert "eigenvalue of -0.2728" in refusal
    assert "was repaired" in run("price", *BASKETS, *options, "--repair").stderr


def test_a_fit_of_a_new_kind_is_saved_and_reprices(tmp_path):
    saved, options = tmp_path / "model.json", ["--kind", "frank", "--tolerance-bp", "900"]
    fit = run_json(*CALIBRATE, *options, "--out", saved)
    [theta] = column(fit["parameters"], "value")
    assert json.loads(saved.read_text())["model"] == {"kind": "frank", "theta": theta}
    rows = run_json(*PRICE, "--model", saved)["results"]
    errors = column(rows, "par_spread_bp") - column(fit["quotes"], "running_bp")
    assert_within(errors[1:], column(fit["quotes"], "error_bp")[1:], atol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--copula", "student-t"], "must be student-t:DOF"),
        (["--copula", "joe:2"], "must be one of gaussian, student-t:DOF"),
        (["--copula", "student-t:5"], "exactly one of --correlation and --correlation-matrix"),
        (["--copula", "clayton:1", "--correlation", "0.3"], "takes no --correlation"),
        (["--copula", "gumbel:0.5"], "theta is 0.5, but must be from 1 to 20"),
        (["--copula", "frank:2", "--model", DATA / "gaussian-v1.json"], "takes no --copula"),
        (["--copula", "frank:2", "--loadings", POOL], "but not frank"),
        (["--correlation", "0.3", "--components", "2"], "only with --correlation-matrix"),
        (["--correlation", "0.3", "--tranches", "0-3"], "exactly one of --tranches and --nth"),
        (["--correlation", "0.3", "--nth", "0,1"], "--nth is 0,1, but takes whole numbers"),
        (["--correlation", "0.3", "--engine", "large-pool"], "cannot serve a basket"),
        (["--correlation", "0.3", "--engine", "exact", "--seed", "1"], "simulates nothing"),
        (["--model", DATA / "base-correlation-v1.json"], "needs one joint distribution"),
        (["--correlation-matrix", POOL], "has a row but no column"),
    ],
)
def test_bad_options_are_named(options, message):
    assert message in " ".join(run("price", *BASKETS, *options, status=2).stderr.split())


@pytest.mark.parametrize("kind", SAVED)
def test_files_of_format_2_hold_the_models_that_were_saved(kind):
    saved = dc.load_model(DATA / f"{kind}-v2.json")
    assert jax.tree.all(jax.tree.map(np.array_equal, saved.model, SAVED[kind]))
