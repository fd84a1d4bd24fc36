"""The move of a model's parameters between two days."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from diffcdo.daily.days import Day
from diffcdo.daily.path import on_names
from diffcdo.market.layout import Layout
from diffcdo.market.market import layout_of
from diffcdo.models.base import Model
from diffcdo.models.base_correlation.mapping import MappedBaseCorrelation, ReferenceIndex
from diffcdo.models.parameters import with_values
from diffcdo.numerics.arrays import replace

Arrays = list[np.ndarray]  # one for each of the model's


class ModelMove(NamedTuple):
    """The parameters at a fraction t of the move are x + t change + t (t - 1) bend.

    A correlation rho follows its angle, arcsin rho. A joint default probability's slope in rho has
    the factor 1 / √(1 - rho²), which is infinite at 1, and its slope in the angle does not. Only
    the terms of second order depend on the bend.
    """

    first: Model | None
    change: Arrays  # empty if the second model has another form, which leaves it unexplained
    bend: Arrays

    @classmethod
    def of(cls, before: Day, after: Day) -> "ModelMove":
        """Across a roll, on both days' maturities if the model can be so refined, and otherwise
        tenor by tenor."""
        if before.model is None or after.model is None:
            return cls(before.model, [], [])
        before, after = (day._replace(model=_without_quotes(day.model)) for day in (before, after))
        first, second = before.market.date, after.market.date
        held = (before.model_held_to(second), after.model_held_to(first))
        dated = cls._between(*held, layout_of(after.market))
        if dated.change:
            return dated
        return cls._between(before.model, after.model, layout_of(after.market))

    @classmethod
    def _between(cls, old: Any, new: Any, later: Layout) -> "ModelMove":
        old, new = old.refined_for(new, later), new.refined_for(old, later)
        moved = old.moved_to(later.date)
        new = _laid_out_as(moved, new)
        if _form(moved) != _form(new):
            return cls(old, [], [])
        roles = ("correlation", "skew")
        correlations = [each for each in new.parameter_specs() if each.role in roles]
        bends = [_bend(np.asarray(x.of(moved)), np.asarray(x.of(new))) for x in correlations]
        bend = _with_arrays(new, [0 * x for x in arrays_of(new)])
        bend = with_values(bend, correlations, bends) if correlations else bend
        return cls(old, list(map(np.subtract, arrays_of(new), arrays_of(moved))), arrays_of(bend))

    def at(self, t: float) -> Model | None:
        if not (self.change and t):
            return self.first
        terms = zip(arrays_of(self.first), self.change, self.bend, strict=True)
        return _with_arrays(self.first, [x + t * dx + t * (t - 1) * bend for x, dx, bend in terms])

    def velocity(self, t: float) -> Arrays:
        return [dx + (2 * t - 1) * bend for dx, bend in zip(self.change, self.bend, strict=True)]


def _without_quotes(model: Any) -> Any:
    """The quotes that a mapping's indices were fitted to do not affect its prices."""
    if not isinstance(model, MappedBaseCorrelation):
        return model
    indices = (ReferenceIndex(x.surface, x.pool, x.market, names=x.names) for x in model.indices)
    return replace(model, indices=tuple(indices))


def _laid_out_as(old: Any, new: Any) -> Any:
    """The new model, with the old one's form wherever that leaves its prices as they are."""
    mapped = isinstance(old, MappedBaseCorrelation) and isinstance(new, MappedBaseCorrelation)
    if not mapped or len(old.indices) != len(new.indices):
        return new
    return replace(new, indices=tuple(map(_index_as, old.indices, new.indices)))


def _index_as(old: ReferenceIndex, new: ReferenceIndex) -> ReferenceIndex:
    """Each day's files may have their own order of names, and their own knots of rates. A mapping
    matches expected losses, so does not depend on the index's discount curve."""

    def members(index: ReferenceIndex) -> tuple[dict[str, float], set[str]]:
        notionals = np.asarray(index.pool.notionals).tolist()
        return dict(zip(index.pool.names, notionals, strict=True)), set(index.names)

    if members(old) != members(new):
        return new
    market, basis = on_names(new.market, old.market.names), new.market.basis
    own = old.market.basis
    if own and basis and basis.factors.ndim == 1 and set(basis.names) == set(own.names):
        basis = replace(basis, names=own.names)
    market = replace(market, discount=old.market.discount, basis=basis, _tags=old.market._tags)
    return replace(old, surface=new.surface, market=market)


def _bend(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    first, second = np.arcsin(np.clip([old, new], -1, 1))
    return new - old - np.cos(first) * (second - first)


def arrays_of(model: Any) -> Arrays:
    return [np.asarray(x) for x in jax.tree.leaves(model) if eqx.is_inexact_array(x)]


def _with_arrays(model: Any, arrays: Arrays) -> Any:
    rest = iter(jax.device_put(arrays))
    return jax.tree.map(lambda x: next(rest) if eqx.is_inexact_array(x) else x, model)


def _form(model: Model) -> Any:
    return jax.tree.structure(model), [x.shape for x in arrays_of(model)]
