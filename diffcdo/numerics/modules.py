"""Changed copies of Equinox modules."""

from typing import Any, TypeVar

T = TypeVar("T")


def replace(module: T, **changes: Any) -> T:
    """As `dataclasses.replace`, but without the constructor, whose arguments need not be fields.
    Unlike `equinox.tree_at`, it can change static fields."""
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **changes)
    return changed
