"""Outputs that fail, inputs past a limit, precision, and edges."""

import errno
import json
import os
import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest
from scipy import integrate, special
from support import DATA, DATE, assert_within, flat_market, names
from support.cli import CALIBRATE, PRICE, run, run_json

import diffcdo as dc
from diffcdo.cli.app import _set_up_jax
from diffcdo.models.recovery import _noise_rule
from diffcdo.report.page import Answer, Page

PRICED = [*PRICE, "--correlation", 0.3]


def test_an_output_is_tried_before_the_work_starts(tmp_path, monkeypatch):
    monkeypatch.setattr("diffcdo.cli.groups.Inputs.read", None)
    for command in ([*PRICED, "--csv"], [*PRICED, "--report"], [*CALIBRATE, "--out"]):
        assert "not a plain file" in run(*command, tmp_path, status=2).stderr
        assert "cannot be written" in run(*command, tmp_path / ("x" * 300), status=2).stderr
    assert not list(tmp_path.iterdir())


def test_results_are_printed_though_the_disk_has_filled(tmp_path, monkeypatch):
    def sync(descriptor):
        if os.fstat(descriptor).st_size > 1:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    (old := tmp_path / "old.csv").write_text("kept")
    monkeypatch.setattr(os, "fsync", sync)
    result = run(*PRICED, "--csv", old, "--json", status=2)
    assert len(json.loads(result.stdout)["results"]) == 4
    assert result.stderr == f"error: {old}: cannot be written: No space left on device\n"
    assert (old.read_text(), list(tmp_path.iterdir())) == ("kept", [old])


@pytest.mark.long
def test_a_closed_pipe_loses_no_file(tmp_path, hasty_processes):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "diffcdo", *map(str, PRICED), "--csv", tmp_path / "out.csv"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
    assert len((tmp_path / "out.csv").read_text().splitlines()) == 5


@pytest.mark.long
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_standard_output_gives_one_line(hasty_processes):
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "diffcdo", *map(str, PRICED)]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE)
    assert done.returncode == 2
    assert done.stderr == b"error: the results cannot be printed: No space left on device\n"


def test_past_a_limit_the_refusal_comes_before_any_work(tmp_path):
    pool, key = dc.Pool(["A"]), jax.random.key(0)
    (matrix := tmp_path / "matrix.csv").write_text(",".join(["", *names(3100)]) + "\nN0,1\n")
    (book := tmp_path / "book.toml").write_text("[[trades]]\n" * 100_001)
    tenors, strikes = [f"{3 * k}M" for k in range(1, 202)], np.linspace(0.1, 1, 1001)
    for job, message in (
        (lambda: dc.MonteCarlo(key, paths=10**12), "limit is 1,000,000,000"),
        (lambda: dc.ClaytonCopula(1).sample(key, 10**14, 2), "GB"),
        (lambda: dc.read_correlation_matrix(matrix), "limit is 3,000"),
        (lambda: dc.read_book(book), "limit is 100,000"),
        (lambda: dc.CdsQuotes(["A"], tenors, 0.01, 0.4, date=DATE), "201 tenors"),
        (lambda: dc.Tranche(pool, np.zeros(10_001), 1, "5Y"), "limit is 10,000"),
        (lambda: dc.TrancheQuotes(pool, 0, strikes, "5Y", running=0.01), "limit is 1,000"),
        (lambda: dc.price(dc.Cds("N0", "2200-01-01"), flat_market([0.01])), "over 100 years"),
    ):
        with pytest.raises(dc.InputError, match=message):
            job()


def test_precision_follows_the_device_unless_it_is_given(monkeypatch):
    settings = {}
    monkeypatch.setattr(dc, "keep_programs", lambda: None)
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    for device, given, double in (
        *(("cpu", None, True), ("gpu", None, True), ("tpu", None, False)),
        *(("tpu", "float64", True), ("cpu", "float32", False)),
    ):
        monkeypatch.setattr(jax, "default_backend", lambda device=device: device)
        _set_up_jax(given)
        assert settings == {"jax_enable_x64": double}


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:diffcdo is running in float32")
def test_the_command_line_prices_in_float32():
    single, double = (
        run_json(*PRICED, *x)["results"][1]["pv"] for x in (["--precision=float32"], [])
    )
    assert single == float(np.float32(single)) != double
    assert_within(single, double, rtol=1e-3)


def test_a_version_in_quotes_is_called_damaged(tmp_path):
    content = json.loads((DATA / "gaussian-v1.json").read_text()) | {"version": "2"}
    (tmp_path / "model.json").write_text(json.dumps(content))
    with pytest.raises(dc.InputError, match="its version is '2', but must be a bare number"):
        dc.load_model(tmp_path / "model.json")


@pytest.mark.long
def test_at_zero_spreads_the_proportional_delta_is_its_limit_and_any_name_is_drawn():
    held = ["日本製鉄", "中国银行", "Ω"]
    market = dc.Market.from_hazards(held, 0.0, 0.4, dc.DiscountCurve.flat(0.03), date=DATE)
    risk = dc.greeks(dc.Tranche(dc.Pool(held), 0, 0.5, "1Y"), market, dc.GaussianCopula(0.3))
    assert_within(risk.proportional_index_delta, risk.index_delta)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # Matplotlib warns of each letter that it draws as a box
        assert "<img" in Page("", Answer(), [], [lambda ax: dc.plot.deltas(risk, ax=ax)], {}).html()


@pytest.mark.parametrize("noise", [0.3, 0.5, 0.6, 1, 2, 3])
def test_andersen_and_sidenius_s_noise_is_summed_to_four_digits(noise):
    points, weights = _noise_rule(dc.CumulativeNormalRecovery(noise=noise)._points)
    for centre in np.linspace(-2, 2, 9) * np.hypot(1, noise):
        for power in (1, 2):

            def moment(e, centre=centre, power=power):
                return special.ndtr(centre + noise * e) ** power

            exact = integrate.quad(lambda e: moment(e) * np.exp(-e * e / 2), -9, 9)[0]
            assert_within(weights @ moment(points), exact / np.sqrt(2 * np.pi), atol=1e-4)
