"""Every code block of the manual and every docstring's example runs, and prints what it shows.

What is shown was recorded from the library, so these tests keep the manual true. Other tests check
the library against independent values.
"""

import contextlib
import doctest
import inspect
import io
import re
import runpy
import shlex
import shutil
import subprocess
import tomllib
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot
from support import ROOT, assert_printed
from support.cli import run

import diffcdo as dc

PAGES = sorted(str(x.relative_to(ROOT)) for x in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")])
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE)
PUBLIC = {name: getattr(dc, name) for name in dc.__all__ if name != "plot"}
PUBLIC |= {f"plot.{name}": getattr(dc.plot, name) for name in dc.plot.__all__}


@pytest.fixture(scope="module")
def started():
    """The names of `start.py`, which bootstraps and calibrates. None of them can be changed."""
    with contextlib.chdir(ROOT / "docs" / "example"):
        return runpy.run_path("start.py")


@pytest.fixture
def start(started, tmp_path, monkeypatch):
    """Those names, in a copy of the folder."""
    monkeypatch.chdir(shutil.copytree(ROOT / "docs" / "example", tmp_path / "example"))
    matplotlib.use("agg")
    yield dict(started)
    pyplot.close("all")


def printed_by(language, code, names):
    """A make target is only looked up, since one of them runs these tests."""
    if language == "python":
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, names)
        return printed.getvalue()
    if language == "toml":  # test_trade_files prices those of trades
        assert tomllib.loads(code)
    elif language == "csv":
        Path("block.csv").write_text(code)
        run("check", "block.csv")
    elif language == "sh":
        commands = [shlex.split(line, comments=True) for line in code.splitlines()]
        assert {program for program, *_ in commands} <= {"make", "diffcdo"}
        for _, *targets in (x for x in commands if x[0] == "make"):
            subprocess.run(["make", "-n", *targets], cwd=ROOT, check=True, capture_output=True)
        return "".join(run(*x[1:]).stdout for x in commands if x[0] == "diffcdo")
    else:
        assert language == "text", f"nothing runs a block of {language!r}"
    return ""


@pytest.mark.long
@pytest.mark.parametrize("page", [x for x in PAGES if BLOCK.search((ROOT / x).read_text("utf-8"))])
def test_a_page_prints_what_it_shows(page, start):
    names = {} if page in ("README.md", "docs/tutorial.md") else start
    for language, code, shown in BLOCK.findall((ROOT / page).read_text("utf-8")):
        printed = printed_by(language, code, names)
        if shown or language == "python":
            assert_printed(printed, shown)


@pytest.mark.long
@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_s_example_prints_what_it_shows(name, start):
    thing = PUBLIC[name]
    members = [getattr(thing, key) for key in vars(thing)] if inspect.isclass(thing) else []
    for documented in [thing, *filter(inspect.isroutine, members)]:
        names = dict(start)
        for example in doctest.DocTestParser().get_examples(inspect.getdoc(documented) or ""):
            if doctest.SKIP not in example.options:
                assert_printed(printed_by("python", example.source, names), example.want)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented_and_in_the_reference(name):
    thing, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    entries = ", ".join(re.findall(r"^    ([\w, ]+):", text, re.MULTILINE)).split(", ")
    arguments = () if thing is dc.InputError else inspect.signature(thing).parameters
    assert not {x for x in arguments if not x.startswith("_")} - set(entries)
    assert ">>> " in text
    if not inspect.isclass(thing) and inspect.signature(thing).return_annotation is not None:
        assert "\nReturns:\n" in text
    reference = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md"))
    assert reference.count(f"::: {thing.__module__}.{thing.__name__}\n") == 1


def test_the_readme_s_links_lead_somewhere():
    """`make docs` checks those of the other pages."""
    links = re.findall(r"\]\(([^)#]+)", (ROOT / "README.md").read_text("utf-8"))
    assert links
    assert not [link for link in links if not (ROOT / link).exists()]
