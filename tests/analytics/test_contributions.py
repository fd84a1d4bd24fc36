"""Names' contributions to the expected shortfall, against enumeration and simulation."""

import itertools

import numpy as np
import pytest
from scipy.special import ndtr, ndtri
from support import assert_close, assert_within, flat_market

import diffcdo as dc

MODEL = dc.GaussianCopula(0.3)


def in_the_tail(losses, chances, level):
    """Each name's mean loss in the worst outcomes. Those at the quantile share what is left."""
    totals = losses.sum(1).round(12)
    levels, places = np.unique(totals, return_inverse=True)
    masses = np.bincount(places, chances)
    shares = np.clip((masses.cumsum() - level) / masses, 0, 1)
    assert len(levels) > 2
    return shares[places] * chances @ losses / (1 - level)


def given_factor(market, z):
    p = 1 - np.asarray(market.survival(1.0))
    return ndtr((ndtri(p)[None] - np.sqrt(0.3) * z[:, None]) / np.sqrt(0.7))


def test_those_of_a_few_names_are_those_of_every_state():
    market = flat_market([0.02, 0.1, 0.05, 0.2, 0.3], conventions="mid-period")
    notionals, states = np.array([1, 2, 3, 1, 1]), np.array([*itertools.product([0, 1], repeat=4)])
    pool, seasoned = dc.Pool(market.names, notionals), market.with_defaults({"N1": 0.25})
    z, weights = np.polynomial.hermite_e.hermegauss(100)
    p = np.delete(given_factor(market, z), 1, 1)[:, None]
    chances = weights @ np.where(states[None], p, 1 - p).prod(2) / weights.sum()
    losses = np.insert(0.6 * states, 1, 0.75, 1) * notionals[None] / 8
    found = dc.shortfall_contributions(pool, seasoned, MODEL, "1Y", 0.95)
    assert_close(found, in_the_tail(losses, chances, 0.95), 1e-7)
    whole = dc.loss_distribution(pool, seasoned, MODEL, "1Y")
    assert_close(found.sum(), whole.expected_shortfall(0.95), 1e-12)


@pytest.mark.long
@pytest.mark.parametrize("random", [False, True], ids=["fixed", "random"])
def test_those_of_unequal_loans_are_those_of_a_simulation(random):
    rng, paths = np.random.default_rng(0), 500_000
    market = flat_market(rng.uniform(0.01, 0.1, 24), conventions="mid-period")
    notionals = rng.lognormal(0, 0.7, 24)
    model = dc.GaussianCopula(0.3, recovery=dc.MarkdownRecovery() if random else None)
    pool = dc.Pool(market.names, notionals)
    found = dc.shortfall_contributions(pool, market, model, "1Y", 0.95)
    z = rng.normal(size=paths)
    p = given_factor(market, z)
    lgd = 0.6
    if random:  # Amraoui and Hitier: the loss is that of a name that recovers nothing, less often
        marked = 0.6 * (1 - np.asarray(market.survival(1.0)))
        lgd = ndtr((ndtri(marked)[None] - np.sqrt(0.3) * z[:, None]) / np.sqrt(0.7)) / p
    losses = (rng.uniform(size=p.shape) < p) * lgd * (notionals / notionals.sum())[None]
    batches = [in_the_tail(x, np.full(len(x), 20 / paths), 0.95) for x in np.split(losses, 20)]
    errors = np.std(batches, 0, ddof=1) / np.sqrt(20)
    assert_within((found - np.mean(batches, 0)) / errors, 0, atol=4)
    assert errors.max() < 0.01 * found.max()
    whole = dc.loss_distribution(pool, market, model, "1Y", engine=dc.Exact())
    assert_close(found.sum(), whole.expected_shortfall(0.95), 1e-12)
