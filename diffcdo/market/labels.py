"""Dicts, pandas Series and data frames, matched to names and tenors by their labels.

`spelt_out` does the same for shocks to a market's quotes, which may also be numbers or arrays.
"""

import contextlib
import difflib
import re
import unicodedata
import warnings
from collections.abc import Mapping, Sequence, Sized
from typing import Any

import numpy as np

from diffcdo.checks import InputError, Numbers, distinct_names, listing, normal_name, numbers
from diffcdo.market.dates import is_date, is_tenor, to_maturity
from diffcdo.numerics.arrays import library_for, on_host, take

Names = tuple[str, ...]
Shock = Numbers | Mapping[str, Any]
Tags = Mapping[str, Mapping[str, str]]  # for each tag, the value of each name that has one
_FINITE = (np.isfinite, "finite")
_BLANK = ("", "None", "nan", "<NA>")


def labels_of(values: Any) -> Names | None:
    """Those of its first axis. An index of plain numbers, as pandas has by default, is none."""
    if isinstance(values, Mapping):
        return tuple(normal_name(str(key)) for key in values)
    return _words(values.index) if hasattr(values, "iloc") else None


def aligned(argument: str, values: Any, axes: Sequence[Sequence[str]]) -> Any:
    """The values in the order of the labels of each axis. Any with no labels stay as they are."""
    if not axes:
        return values
    if isinstance(values, Mapping):
        items, places = list(values.values()), _places(argument, labels_of(values), axes[0], False)
        return [aligned(argument, items[k], axes[1:]) for k in places or ()]
    if not hasattr(values, "iloc"):
        return values
    array = values.to_numpy()
    for axis, (given, wanted) in enumerate(zip(values.axes, axes, strict=False)):
        if (places := _places(argument, _words(given), wanted, True)) is not None:
            array = np.take(array, places, axis)
    return array


def split_labels(argument: str, values: Any, names: Any) -> tuple[Any, Names | None]:
    """Values by name, and their names: those that are given, or else their own labels, if any."""
    if (names := labels_of(values) if names is None else names) is None:
        return values, None
    values = aligned(argument, values, [names := distinct_names(names)])
    if (
        not isinstance(values, Sized)
        or getattr(values, "shape", None) == ()
        or len(values) != len(names)
    ):
        raise InputError(f"{argument} must have an entry for each of the {len(names)} names")
    return values, names


def in_order_of(argument: str, values: Any, names: Names, wanted: Names) -> Any:
    """An array whose rows are for `names`, with a row for each of those `wanted` instead."""
    return take(values, np.array(_places(argument, names, wanted, False)))


def name_key(name: str) -> str:
    """The same for names that differ only in case, spaces, a last full stop or Unicode form."""
    letters = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
    return "".join(c for c in letters if not c.isspace() and unicodedata.category(c) != "Cf")


def near_name(name: str, known: Sequence[str]) -> str | None:
    """The one that it may be a slip for. Names with other numbers in them are other names."""
    digits = re.findall(r"\d+", name)
    keys = {name_key(each): each for each in known if re.findall(r"\d+", each) == digits}
    starting = (key for key in keys if len(name) > 3 and key.startswith(name_key(name)))
    found = [*difflib.get_close_matches(name_key(name), keys, 1, 0.8), *starting]
    return keys[found[0]] if found else None


def _words(index: Any) -> Names | None:
    return None if index.dtype.kind in "iuf" else tuple(normal_name(str(x)) for x in index)


def _places(
    argument: str, given: Names | None, wanted: Sequence[str], by_position: bool
) -> list[int] | None:
    """None if the entries are to be taken as they come, which `by_position` allows."""
    if given is None or given == tuple(wanted):
        return None if by_position else list(range(len(wanted)))
    if not set(wanted) <= set(given):
        given, wanted = tuple(map(_spelt, given)), list(map(_spelt, wanted))
    place = {label: k for k, label in enumerate(given)}
    missing = [label for label in wanted if label not in place]
    if missing and by_position and len(given) == len(missing) == len(wanted):
        warnings.warn(
            f"{argument} is labelled {listing(given, 3)}, and not {listing(wanted, 3)}, so is "
            "taken in the order given",
            stacklevel=2,
        )
        return None
    if missing:
        near = near_name(missing[0], given)
        hint = f", though it has {near!r}" if near else ""
        raise InputError(f"{argument} has no entry for {listing(missing)}{hint}")
    if len(place) < len(given):
        twice = [label for k, label in enumerate(given) if place[label] != k]
        raise InputError(f"{argument} has more than one entry for {listing(twice)}")
    return [place[label] for label in wanted]


def _spelt(label: str) -> str:
    """A tenor or a date in its one spelling. Any other label stays as it is."""
    with contextlib.suppress(InputError):
        return str(to_maturity(label)) if label[:1].isdigit() else label
    return label


def checked_tags(tags: Any, names: Names) -> dict[str, dict[str, str]]:
    """Names that the market lacks are dropped, and so are blank values."""
    if not hasattr(tags, "items") or not all(labels_of(x) is not None for _, x in tags.items()):
        raise InputError('tags must be a dict of dicts, like {"sector": {"A": "banks"}}')
    checked, known = {}, set(names)
    for tag, given in tags.items():
        texts = {normal_name(str(k)): normal_name(str(x)) for k, x in given.items()}
        if not known & texts.keys():
            raise InputError(
                f"the tag {tag!r} is for {listing([*texts], 3)}: none is in the market"
            )
        checked[str(tag)] = {k: x for k, x in texts.items() if k in known and x not in _BLANK}
    return checked


def spelt_out(
    argument: str, shock: Shock, axes: Sequence[tuple[str, ...]], tags: Tags | None = None
) -> Any:
    """A shock as an array with these axes. Its entries add up, and what none mentions gets 0.
    `tags` are those of the first axis."""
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
        key, where = normal_name(str(key)), f"{argument}[{key!r}]"
        if found := _place(key, axes):
            axis, parts = found[0], [(np.arange(shape[found[0]]) == found[1], value)]
        elif key == "all":
            total = total + spelt_out(where, value, axes, tags)
            continue
        else:
            axis, parts = 0, _tagged(where, _tag(argument, key, axes, tags or {}), value, axes[0])
        for chosen, size in parts:
            others = [labels for k, labels in enumerate(axes) if k != axis]
            part = spelt_out(where, size, others, tags if axis else None)
            chosen = chosen.reshape([-1 if k == axis else 1 for k in range(len(shape))])
            total = total + chosen * library_for(part).expand_dims(part, axis)
    return total


def _place(key: str, axes: Sequence[tuple[str, ...]]) -> tuple[int, int] | None:
    """The axis that has this name or tenor, and its place there."""
    spelt = str(to_maturity(key)) if is_tenor(key) or is_date(key) else key
    found = (
        (k, x.index(label)) for label in (key, spelt) for k, x in enumerate(axes) if label in x
    )
    return next(found, None)


def _tag(argument: str, key: str, axes: Sequence[tuple[str, ...]], tags: Tags) -> Mapping[str, str]:
    for tag, values in tags.items():
        if name_key(tag) == name_key(key):
            return values
    near = near_name(key, [*(label for labels in axes for label in labels), *tags])
    hint = (
        f", though there is {near!r}" if near else f". Its tags are {listing([*tags])}" * bool(tags)
    )
    raise InputError(f"{argument} has {key!r}, but the market has no such place for it{hint}")


def _tagged(
    argument: str, values: Mapping[str, str], shock: Any, names: tuple[str, ...]
) -> list[tuple[np.ndarray, Any]]:
    """For each of a tag's values that a shock mentions, the names that have it, and its entry."""
    known = sorted(set(values.values()))
    if labels_of(shock) is None:
        raise InputError(f"{argument} must be a dict by the tag's values: {listing(known)}")
    own = np.array([name_key(values.get(name, "")) for name in names])
    parts = [(own == name_key(str(key)), size) for key, size in shock.items()]
    for key in (
        key for key, (chosen, _) in zip(shock.keys(), parts, strict=True) if not chosen.any()
    ):
        raise InputError(f"{argument} has {key!r}, but the names have only {listing(known)}")
    return parts
