import json
import runpy

import pytest
from support import ROOT, assert_printed, long_but, numbers_in
from typer.testing import CliRunner

from diffcdo.cli.app import app

EXAMPLES = sorted(path.stem for path in (ROOT / "examples").glob("*.py"))
QUICK = {"price_and_risk", "principal_only", "own_engine", "own_factor", "default_clusters"}


@pytest.mark.parametrize("name", long_but(QUICK, EXAMPLES))
def test_an_example_prints_its_known_values(name, capsys):
    """data/examples has what each should print. The last decimal may round the other way."""
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    known = (ROOT / "tests/data/examples" / f"{name}.txt").read_text("utf-8")
    assert numbers_in(known)
    assert_printed(capsys.readouterr().out, known, words=False)


@pytest.mark.long
def test_the_demo_fits_its_quotes_and_calls_its_pool_a_stand_in():
    assert "The pool is a stand-in" in CliRunner().invoke(app, ["demo"]).stdout
    demo = json.loads(CliRunner().invoke(app, ["demo", "--json"]).stdout)
    assert [quote["error_bp"] for quote in demo["quotes"][:5]] == pytest.approx([0] * 5, abs=0.01)
    assert all(name["cs01"] > 0 for name in demo["results"][0]["names"])


@pytest.mark.long
def test_the_demo_s_page_opens_with_two_models_inside_the_bid_ask(tmp_path, optimised):
    result = CliRunner().invoke(app, ["demo", "--report", str(tmp_path / "demo.html")])
    page = (tmp_path / "demo.html").read_text()
    assert result.exit_code == 0
    marks = [
        "6 of 6 for DIC, 6 of 6 for Conditional Survival",
        "<table>",
        "<img",
        "<h2>Inputs</h2>",
    ]
    places = [page.index(mark) for mark in marks]
    assert places == sorted(places)
