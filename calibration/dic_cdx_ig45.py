"""The DIC fitted to all of CDX IG45's tranche quotes on 19 November 2025, on its real names."""

import sys

import numpy as np
from ig45 import CDS, DISCOUNT, QUOTES, errors_bp

import diffcdo as dc

market, quotes = dc.bootstrap(CDS, DISCOUNT), QUOTES
fit = dc.calibrate(dc.DefaultIndicatorCopula(), quotes, market)

fitted = np.flatnonzero(np.isfinite(fit.tolerances))
errors = errors_bp(fit)
for row, error in zip(fitted, errors, strict=True):
    strikes = f"{100 * quotes.attach[row]:g}-{100 * quotes.detach[row]:g}%"
    print(f"{quotes.maturity[row]:>4} {strikes:>8} {error:z7.2f} bp")
rms, worst = np.sqrt(np.mean(errors**2)), np.abs(errors).max()
weeks = np.arange(1, 53 * 11) / 52
p = fit.model.conditional_default_probabilities(fit.market, weeks)
fall = max(0.0, float(-np.diff(p, axis=1).min()))
print(f"RMS {rms:.2f} bp, worst {worst:.2f} bp, at smoothness {fit.smoothness}: {fit.message}")
print(f"the greatest weekly fall in a conditional default probability is {fall:.1e}")

marked_down = dc.DefaultIndicatorCopula(recovery=dc.MarkdownRecovery())
second = dc.calibrate(marked_down, quotes, market, engine=dc.ConditionalNormal())
second_worst = np.abs(errors_bp(second)).max()
print(f"with the markdown recovery and the normal approximation, worst {second_worst:.2f} bp")
if rms > 3 or max(worst, second_worst) > 10 or fall > 1e-12:
    sys.exit("a fit is worse than expected: 3 bp, 10 bp and no fall")
