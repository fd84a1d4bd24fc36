"""A model with its correlations moved."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from diffcdo.market.layout import Layout
from diffcdo.models.base import Model
from diffcdo.models.base_correlation.model import BaseCorrelation
from diffcdo.models.copulas.gaussian import MOST_CORRELATION
from diffcdo.models.parameters import Parameter, with_values
from diffcdo.numerics.arrays import epsilon

CLIPPED = f"a correlation stops at 0, or at {MOST_CORRELATION}"


def correlations_of(parameter: Parameter, model: Model, layout: Layout) -> np.ndarray:
    """Loadings b stand for each name's correlation with one like itself, which is |b|²."""
    if isinstance(owner := parameter.owner(model), BaseCorrelation):
        return np.asarray(owner.resolve(layout).correlations)  # with any blank filled in
    value = np.asarray(parameter.of(model))
    return (value.reshape(len(value), -1) ** 2).sum(1) if parameter.role == "loading" else value


def with_added(model: Model, changes: Sequence[Any], layout: Layout) -> tuple[Model, bool]:
    """A change for each of its `correlation_parameters`. It also says whether one met a limit."""
    parameters, values, clipped = model.correlation_parameters(), [], False
    for each, change in zip(parameters, changes, strict=True):
        before = correlations_of(each, model, layout)
        wanted = before + change
        after = np.clip(wanted, np.minimum(before, 0), np.maximum(before, MOST_CORRELATION))
        if each.role == "correlation" and before.ndim:
            after, wanted = (np.where(np.eye(len(before)), 1, x) for x in (after, wanted))
        clipped |= bool((abs(after - wanted) > 4 * epsilon()).any())
        loadings = each.role == "loading"
        values.append(_loadings(np.asarray(each.of(model)), after) if loadings else after)
    return with_values(model, parameters, values) if parameters else model, clipped


def _loadings(old: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Each name's keep their direction. A name that had none loads on the first factor."""
    rows = old.reshape(len(old), -1)
    rows = np.where(rows.any(1, keepdims=True), rows, np.eye(1, rows.shape[1]))
    return (rows * np.sqrt(squares / (rows**2).sum(1))[:, None]).reshape(old.shape)
