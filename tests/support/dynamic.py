"""Four names under one Polya factor, and a sum over every state at a later date.

It is written apart from the library, for period-end conventions and flat curves.
"""

import itertools

import numpy as np
from scipy.stats import nbinom

import diffcdo as dc
from support import flat_market

HAZARDS, LOADINGS = np.array([0.08, 0.12, 0.2, 0.3]), np.array([0.2, 0.3, 0.5, 0.6])
ALPHA, BETA, RATE, YEARS, EXPIRY, COUPON = 1.5, 0.15, 0.03, 1.5, 0.5, 0.2
MARKET = flat_market(HAZARDS, conventions="period-end")
POOL, STRIKES = dc.Pool(MARKET.names), ((0, 0.2), (0.2, 0.5))
MODEL = dc.ConditionalSurvival([dc.PolyaProcess(ALPHA, BETA, nodes=16)], loadings=LOADINGS[:, None])
TRANCHES = dc.Tranche(POOL, *STRIKES, "18M", coupon=COUPON)
FATES, JUMPS = np.array([*itertools.product([0, 1], repeat=4)]), np.arange(40)


def taken(defaults):
    """The fraction of each tranche that so many defaults take."""
    attach, detach = np.array(STRIKES)
    return np.clip((0.15 * np.asarray(defaults)[..., None] - attach) / (detach - attach), 0, 1)


def chances(p):
    """Of each of the FATES, along a new last axis, for independent names."""
    return np.where(FATES, p[..., None, :], 1 - p[..., None, :]).prod(-1)


def every_state(hazards=HAZARDS, alpha=ALPHA, beta=BETA, reset=False):
    """By jumps and fate at the EXPIRY: its chance, and each tranche's discounted value."""

    def own(t):
        return hazards * t - alpha * np.log1p(beta * t * -np.expm1(-LOADINGS))

    p = -np.expm1(-own(EXPIRY) - np.outer(JUMPS, LOADINGS))
    weights = nbinom.pmf(JUMPS, alpha, 1 / (1 + beta * EXPIRY))[:, None] * chances(p)
    counted = (FATES[None] > FATES[:, None] if reset else FATES[None] | FATES[:, None]).sum(2)
    values, before = 0, taken(counted[:, 0])[None]
    for t in np.arange(EXPIRY + 0.25, YEARS + 0.1, 0.25):
        odds = beta / (1 + beta * EXPIRY) * (t - EXPIRY)
        more = nbinom.pmf(JUMPS[None], alpha + JUMPS[:, None], 1 / (1 + odds))
        later = more @ chances(-np.expm1(own(EXPIRY) - own(t) - np.outer(JUMPS, LOADINGS)))
        lost = np.einsum("jl,flt->jft", later, taken(counted))
        values = values + np.exp(-RATE * t) * (lost - before - COUPON / 4 * (1 - lost))
        before = lost
    return weights, values
