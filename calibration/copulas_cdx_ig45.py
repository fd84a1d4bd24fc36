"""Each named copula fitted to CDX IG45's 5Y quotes of 19 November 2025, on its real names."""

import argparse
import sys

import jax
import numpy as np

import diffcdo as dc

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("pool", help="the names' CDS quotes")
parser.add_argument("quotes", help="the tranche and index quotes")
files = parser.parse_args()

market = dc.read_market(files.pool, dc.DiscountCurve.flat(0.0335), date="2025-11-19")
every = dc.read_tranche_quotes(files.quotes, dc.read_pool(files.pool))
rows = np.flatnonzero(np.array(every.maturity) == "5Y")
strikes = (np.array(every.attach)[rows], np.array(every.detach)[rows])
quotes = dc.TrancheQuotes(
    every.pool, *strikes, "5Y", running=every.running[rows], upfront=every.upfront[rows]
)

models = [dc.GaussianCopula(), dc.DoubleTCopula(), dc.RandomFactorLoadings(), dc.StudentTCopula()]
misses = []
for model in [*models, dc.ClaytonCopula(), dc.GumbelCopula(), dc.FrankCopula()]:
    fit = dc.calibrate(model, quotes, market)
    errors = 1e4 * np.asarray(fit.residuals)[np.isfinite(fit.tolerances)]
    misses.append(np.sqrt(np.mean(errors**2)))
    parameters = np.concatenate([np.ravel(x) for x in jax.tree.leaves(fit.model)])
    print(f"{type(model).__name__:21} RMS {misses[-1]:.1f} bp: {errors.round(1)}, at {parameters}")
    jax.clear_caches()
if max(misses[1:3]) >= misses[0]:
    sys.exit("the double t and random factor loadings should each fit better than the Gaussian")
