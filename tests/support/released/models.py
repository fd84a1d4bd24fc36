"""Models that between them have every kind and field of version 3 of the saved format.

record_release.py saved each as data/KIND-v3.json, with the engine that stands beside it here.
"""

import datetime as dt

import numpy as np

import diffcdo as dc

DATE, NAMES = "2025-11-19", ("A", "B", "C")
BASIS = dc.IndexBasis(np.array([0.9, 1.1]), (dt.date(2026, 12, 20), "3Y"), NAMES)
BASIS_BY_NAME = dc.IndexBasis(np.array([[0.9, 1.1], [0.8, 1.0], [1.2, 0.7]]), ("1Y", "3Y"), NAMES)
FACTORS = [
    dc.PolyaProcess(1.5, 0.01, nodes=4),
    dc.IntegratedCIR(0.1, 0.2, 0.3, 0.05, steps_per_year=16, nodes=8),
]
CLOCK = [[1, 0.4], [3, 3]]
MATRIX = [[1, 0.3, 0.2], [0.3, 1, 0.4], [0.2, 0.4, 1]]

SAVED = {  # the model, the engine's class if one was named, and the basis
    "base-correlation": (
        dc.BaseCorrelation(
            [0.1, 0.3],
            ["1Y", "2028-12-20"],
            [[0.2, 0.35], [0.25, 0.4]],
            recovery=dc.MarkdownRecovery(0.05),
            interpolation="expected-loss",
        ),
        None,
        BASIS,
    ),
    "gaussian": (
        dc.GaussianCopula(loadings=[0.5, 0.6, -0.2], names=NAMES[::-1], nodes=48),
        dc.Exact,
        BASIS_BY_NAME,
    ),
    "student-t": (dc.StudentTCopula(MATRIX, 4.5, components=2), dc.Saddlepoint, None),
    "double-t": (
        dc.DoubleTCopula(0.3, 4, 6, recovery=dc.DiscreteRecovery([0.2, 0.6], [0.5, 0.5])),
        dc.ConditionalNormal,
        None,
    ),
    "random-factor-loadings": (dc.RandomFactorLoadings([0.9, 0.3], [-1.5]), dc.LargePool, None),
    "clayton": (dc.ClaytonCopula(0.6, recovery=dc.CumulativeNormalRecovery(0.4, 0.2)), None, None),
    "gumbel": (dc.GumbelCopula(1.7), None, None),
    "frank": (dc.FrankCopula(6.0), None, None),
    "cs": (
        dc.ConditionalSurvival(
            FACTORS,
            loadings=[[0.1, 0.01], [0.2, 0.02], [0.3, 0.03]],
            horizon="3Y",
            clock=CLOCK,
            names=NAMES,
        ),
        None,
        BASIS,
    ),
    "dic": (
        dc.DefaultIndicatorCopula(
            ["1Y", "3Y"],
            np.outer([0.25, 0.5], 2.0 ** np.arange(8)),
            alpha=[0.1, 0.2, 0.3],
            armageddon=0.01,
            names=NAMES,
        ),
        None,
        BASIS,
    ),
}
