"""Why a model gave NaN.

A model that an optimiser has moved never passed its constructor, and compiled code cannot raise an
error. So once a result is NaN, the constructors' checks are made after all.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from diffcdo.checks import InputError, is_traced
from diffcdo.models.base import Model
from diffcdo.models.parameters import Place, every_leaf, label_of
from diffcdo.numerics.programs import is_tracing


def require_valid(model: Any, result: Any) -> None:
    """Outside a trace, names any parameter that is to blame for a result that is NaN."""
    if not isinstance(model, Model) or is_tracing() or not np.isnan(np.asarray(result)).any():
        return
    try:
        if not is_traced(model):
            _require_finite(model)
            _check_parts(model, ())
            model.check_parameters()
    except InputError as error:
        raise InputError(
            f"this {type(model).__name__} has left its domain: {error}. In an optimiser's loop, "
            "`unconstrain` keeps a model valid"
        ) from None


def _require_finite(model: Model) -> None:
    for each in every_leaf(model):
        value = np.asarray(each.of(model))
        for index in np.argwhere(~np.isfinite(value))[:1]:
            raise InputError(f"{label_of(each.place, *index)} is {value[tuple(index)]}")


def _check_parts(thing: Any, place: Place) -> None:
    """Checks each factor, recovery or inner model, from the inside out."""
    if isinstance(thing, tuple):
        for k, part in enumerate(thing):
            _check_parts(part, (*place, k))
    elif dataclasses.is_dataclass(thing) and jax.tree.leaves(thing):
        for field in dataclasses.fields(thing):
            _check_parts(getattr(thing, field.name), (*place, field.name))
        try:
            if place and hasattr(thing, "check_parameters"):
                thing.check_parameters()
        except InputError as error:
            raise InputError(f"in {label_of(place)}, {error}") from None
