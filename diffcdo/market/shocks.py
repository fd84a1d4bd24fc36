"""Shocks to a market's quotes, from numbers, arrays or dicts by name and tenor."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from diffcdo.checks import InputError, Numbers, numbers
from diffcdo.market.dates import is_date, is_tenor, to_maturity
from diffcdo.market.labels import aligned, labels_of, near_name
from diffcdo.numerics.arrays import library_for, on_host

Shock = Numbers | Mapping[str, Any]
_FINITE = (np.isfinite, "finite")


def spelt_out(argument: str, shock: Shock, axes: Sequence[tuple[str, ...]]) -> Any:
    """A shock as an array with these axes. Whatever it does not mention gets 0."""
    shape = tuple(map(len, axes))
    if labels_of(shock) is None or getattr(shock, "ndim", 1) > 1:
        array = on_host(numbers(argument, aligned(argument, shock, axes), *_FINITE))
        if array.shape not in ((), shape, shape[:1], (1, *shape[1:])):
            raise InputError(
                f"{argument} has shape {array.shape}, but must be one number, a dict, or an array "
                f"of shape {' or '.join(map(str, dict.fromkeys([shape[:1], shape])))}"
            )
        array = array.reshape(array.shape + (1,) * (len(shape) - array.ndim))
        return library_for(array).broadcast_to(array, shape)
    total = np.zeros(shape)
    for key, value in shock.items():  # type: ignore[union-attr]
        axis, place = _place(argument, str(key), axes)
        others = [labels for k, labels in enumerate(axes) if k != axis]
        part = spelt_out(f"{argument}[{key!r}]", value, others)
        chosen = np.arange(shape[axis]) == place
        chosen = chosen.reshape([-1 if k == axis else 1 for k in range(len(shape))])
        total = total + chosen * library_for(part).expand_dims(part, axis)
    return total


def _place(argument: str, key: str, axes: Sequence[tuple[str, ...]]) -> tuple[int, int]:
    """The axis that has this name or tenor, and its place there."""
    spelt = str(to_maturity(key)) if is_tenor(key) or is_date(key) else key
    for label in (key, spelt):
        for axis, labels in enumerate(axes):
            if label in labels:
                return axis, labels.index(label)
    near = near_name(key, [label for labels in axes for label in labels])
    hint = f", though there is {near!r}" if near else ""
    raise InputError(f"{argument} has {key!r}, but the market has no such place for it{hint}")
