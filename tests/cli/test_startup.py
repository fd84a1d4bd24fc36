"""What is imported and when, and the command line as a process."""

import json
import os
import pickle
import subprocess
import sys

import pytest
from support import DATA, assert_within
from typer.testing import CliRunner

import diffcdo as dc
from diffcdo import kinds
from diffcdo.cli.app import app

POOL = str(DATA / "stand-in-pool.csv")
PRICE = ["price", POOL, "--date=2025-11-19", "--rate=3.35%", "--maturity=3Y", "--correlation=0.3"]
PRICE += ["--tranches=0-10,10-25,25-100,0-100", "--coupon-bp=500", "--json"]


def python(*arguments, **settings):
    env = os.environ | settings
    return subprocess.run([sys.executable, *arguments], env=env, capture_output=True, text=True)


def succeeds(script):
    process = python("-c", script)
    assert process.returncode == 0, process.stderr


def test_help_the_version_and_mistakes_are_answered_without_jax():
    succeeds("""
import sys
from diffcdo.__main__ import main

commands = "demo price risk book hedge stress explain proxy calibrate bounds cds option".split()
commands += ["check"]
cases = {"--help": 0, "--version": 0, "price --corelation 1": 2, "prise": 2, "cds": 2}
for line, status in (cases | {f"{command} --help": 0 for command in commands}).items():
    sys.argv[1:] = line.split()
    try:
        main()
    except SystemExit as end:
        assert end.code == status, line
    assert not {"jax", "jaxlib", "equinox", "optax", "scipy"} & set(sys.modules), line
""")


@pytest.mark.parametrize("command", [[], ["price"]])
def test_help_shows_a_flag_with_no_value(command):
    text = CliRunner().invoke(app, [*command, "--help"]).stdout
    assert "--help" in text
    assert "<bool>" not in text


@pytest.mark.parametrize("module", ["typer", "jax"])
def test_ctrl_c_is_heard_during_imports(module):
    script = f"""
import os, runpy, signal, sys, time

class Interrupting:
    def find_spec(self, name, *_):
        if name == {module!r}:
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(60)

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
sys.meta_path.insert(0, Interrupting())
runpy.run_module("diffcdo", run_name="__main__")
"""
    process = python("-c", script, *PRICE)
    assert (process.returncode, process.stdout, process.stderr) == (130, "", "interrupted\n")


def test_names_can_load_within_a_trace_and_change_no_setting():
    succeeds("""
import inspect, sys
import jax

before = dict(jax.config.values)
import diffcdo.risk.quotes
import diffcdo as dc

with jax.checking_leaks():
    jax.make_jaxpr(lambda: [getattr(dc, name) for name in dc.__all__] and None)()
import diffcdo.risk.jumps
from diffcdo import *

assert inspect.isfunction(dc.greeks) and greeks is dc.greeks and plot.skew
assert before.items() <= jax.config.values.items()
assert not jax.live_arrays()
assert not jax._src.monitoring.get_event_duration_listeners()
assert not {"matplotlib", "openpyxl", "scipy.stats", "pandas"} & set(sys.modules)
""")


def test_the_public_names_are_listed_and_pickle():
    assert {"price", "plot", "keep_programs"} <= set(dc.__all__) <= set(dir(dc))
    for thing in (dc.greeks, dc.InputError, dc.Exact()):
        assert pickle.loads(pickle.dumps(thing)) == thing
    assert not hasattr(dc, "prise")


def test_each_kind_names_a_public_class():
    for known in (kinds.MODELS, kinds.FACTORS, kinds.RECOVERIES, kinds.ENGINES):
        assert all(isinstance(getattr(dc, kind.class_name), type) for kind in known.values())
    for name, kind in kinds.ENGINES.items():
        assert kinds.kind_of(kind(), kinds.ENGINES) == kind().label == name

    class Own(dc.GaussianCopula):
        pass

    with pytest.raises(dc.InputError, match="Own cannot be saved"):
        kinds.kind_of(Own(0.3), kinds.MODELS)


@pytest.mark.long
def test_the_program_uses_float64_and_a_second_run_compiles_nothing(tmp_path):
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "XLA_FLAGS": ""}
    first = python("-m", "diffcdo", *PRICE, **settings)
    assert (first.returncode, first.stderr) == (0, "")
    files = set(tmp_path.iterdir())
    assert list(tmp_path.glob("jit__expectation*"))
    second = python("-X", "importtime", "-m", "diffcdo", *PRICE, **settings)
    assert (second.stdout, set(tmp_path.iterdir())) == (first.stdout, files)
    imported = {line.rpartition("|")[2].strip() for line in second.stderr.splitlines()}
    assert "jax" in imported
    assert not imported & {"optax", "scipy.stats", "matplotlib", "openpyxl"}

    # This process compiles with other options, so rounds the last digits differently.
    outputs = (first.stdout, CliRunner().invoke(app, PRICE).stdout)
    there, here = (json.loads(output)["results"] for output in outputs)
    for key in [key for key, value in here[0].items() if isinstance(value, float)]:
        columns = ([row[key] for row in rows] for rows in (there, here))
        assert_within(*columns, rtol=1e-12, atol=1e-15)
