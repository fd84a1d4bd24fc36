"""The Student t copula."""

import dataclasses
from collections.abc import Iterable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcdo.checks import InputError, Numbers
from diffcdo.market.dates import Maturity
from diffcdo.models.base import Recovery
from diffcdo.models.elliptical import Elliptical
from diffcdo.numerics.elliptical import Margin
from diffcdo.numerics.student import Student, checked_dof


class StudentTCopula(Elliptical):
    """A Gaussian copula's latent variables, divided by the root of one chi-square over its mean.

    Defaults cluster even at a correlation of 0. Leave out the correlation, `dof` or both for a
    model that is to be calibrated.

    Example:
        StudentTCopula(0.3, dof=5)

    Attributes:
        dof: the degrees of freedom, from 1 to a million.
        correlation, loadings, names, components, recovery, nodes: as for `GaussianCopula`. The
            chi-square is one more common variable, so at most two factors can be summed over.
    """

    dof: Float[Array, ""] | None
    _scales: ClassVar[int] = 1

    def __init__(
        self,
        correlation: Numbers | None = None,
        dof: Numbers | None = None,
        *,
        loadings: Numbers | None = None,
        recovery: Recovery | None = None,
        nodes: int | None = None,
        names: Iterable[str] | None = None,
        components: int | None = None,
    ) -> None:
        self.dof = None if dof is None else checked_dof(dof)
        super().__init__(
            correlation,
            loadings=loadings,
            recovery=recovery,
            nodes=nodes,
            names=names,
            components=components,
        )

    def margin(self) -> Margin:
        assert self.dof is not None
        return Margin(Student.of(self.dof))

    def require_parameters(self) -> None:
        super().require_parameters()
        if self.dof is None:
            raise InputError("this StudentTCopula has no dof: give one, or calibrate it")

    def bounds(self) -> tuple[Any, Any]:
        ends = zip(super().bounds(), (1.0, 200.0), strict=True)
        lower, upper = (eqx.tree_at(lambda m: m.dof, end, jnp.asarray(dof)) for end, dof in ends)
        return lower, upper

    def starting_points(self, longest: Maturity) -> list[Any]:
        dof = jnp.asarray(10.0) if self.dof is None else self.dof
        return [dataclasses.replace(start, dof=dof) for start in super().starting_points(longest)]
