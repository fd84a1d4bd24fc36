"""Every name, argument and option of each release is still there. More may be added."""

import json

import pytest
from support import DATA
from support.released.interface import describe

import diffcdo as dc

RELEASED = {
    f"{commit}-{name}": (name, entry)
    for commit in ("4d5e938", "924f1c1")
    for name, entry in json.loads((DATA / f"interface-{commit}.json").read_text()).items()
}


@pytest.fixture(scope="module")
def present():
    return describe()


@pytest.mark.parametrize(("name", "released"), RELEASED.values(), ids=RELEASED)
def test_a_released_name_is_used_as_before(name, released, present):
    now = present[name]
    for part in ("attributes", "bases"):
        assert not set(released.get(part, ())) - set(now.get(part, ())), part
    if "parameters" not in released:
        return
    for parameter, terms in released["parameters"].items():
        found = now["parameters"][parameter]
        for term, value in terms.items():
            if term == "choices" and value:
                assert not set(value) - set(found[term]), parameter
            elif term != "default" or value is not None:  # what was required may gain a default
                assert found[term] == value, (parameter, term)
    for parameter, terms in now["parameters"].items():
        if parameter not in released["parameters"] and not terms["kind"].startswith("var_"):
            assert terms["default"] is not None, f"{parameter} is new, so needs a default"


def test_the_version_is_exported():
    assert dc.__version__[0].isdigit()
