"""A model that release 924f1c1 saved, in version 3 of the format, opens whole."""

import json

import equinox as eqx
import jax
import pytest
from support import DATA
from support.released.models import DATE, NAMES, SAVED

import diffcdo as dc


@pytest.mark.parametrize("kind", SAVED)
def test_a_saved_model_opens_whole(kind):
    path, (model, engine, basis) = DATA / f"{kind}-v3.json", SAVED[kind]
    content, saved = json.loads(path.read_text()), dc.load_model(path)
    assert (content["version"], content["model"]["kind"]) == (3, kind)
    assert eqx.tree_equal(saved.model, model)
    assert eqx.tree_equal(saved.basis, jax.tree.map(jax.numpy.asarray, basis))
    assert eqx.tree_equal(saved.engine, engine()) if engine else saved.engine.label == "default"
    assert (saved.names, str(saved.date), saved.conventions) == (NAMES, DATE, "mid-period")
    assert saved.converged is True


@pytest.mark.parametrize("version", [1, 3])
def test_a_surface_of_an_earlier_version_stays_flat_and_has_no_caveats(version):
    saved = dc.load_model(DATA / f"base-correlation-v{version}.json")
    assert (saved.model.extrapolation, saved.caveats) == ("flat", ())
