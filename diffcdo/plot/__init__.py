"""Plots in market units. Each draws on `ax`, or on a new figure, and returns the axes."""

from diffcdo.plot.daily import through_time, waterfall
from diffcdo.plot.future import exposure
from diffcdo.plot.models import (
    copula_samples,
    dic_factor,
    fit_errors,
    history,
    loss_distribution,
    skew,
)
from diffcdo.plot.stress import heat_map
from diffcdo.plot.trades import deltas, expected_loss, overlap, spread_against_correlation

__all__ = [
    "copula_samples",
    "deltas",
    "dic_factor",
    "expected_loss",
    "exposure",
    "fit_errors",
    "heat_map",
    "history",
    "loss_distribution",
    "overlap",
    "skew",
    "spread_against_correlation",
    "through_time",
    "waterfall",
]
