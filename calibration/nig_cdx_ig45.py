"""The examples' NIG copula fitted to CDX IG45's 5Y quotes of 19 November 2025."""

import runpy
import sys
from pathlib import Path

from ig45 import CDS, DISCOUNT, errors_bp, quotes_at, rms

import diffcdo as dc

NIGCopula = runpy.run_path(str(Path(__file__).parents[1] / "examples/nig_copula.py"))["NIGCopula"]

fit = dc.calibrate(NIGCopula(0.3, 1.0, 0.0), quotes_at("5Y"), dc.bootstrap(CDS, DISCOUNT))
errors, model = errors_bp(fit), fit.model
print(f"RMS {rms(errors):.1f} bp: {errors.round(1)}")
print(f"correlation {model.correlation:.3f}, alpha {model.alpha:.2f}, skew {model.skew:.3f}")
if not rms(errors) < 20.5:
    sys.exit("the RMS error should be 20 bp")
