"""The Student t copula."""

from collections.abc import Iterable

from jaxtyping import Array, Float

from diffcdo.checks import Numbers
from diffcdo.models.copulas.gaussian import Elliptical
from diffcdo.models.copulas.probit import Margin
from diffcdo.models.parameters import Interval, Parameter
from diffcdo.models.recovery import Recovery
from diffcdo.numerics.student import Student, checked_dof


class StudentTCopula(Elliptical):
    """A Gaussian copula's latent variables, divided by the root of one chi-square over its mean.

    Defaults cluster even at a correlation of 0. Leave out the correlation, `dof` or both for a
    model that is to be calibrated.

    Args:
        correlation, loadings, names, components, recovery, nodes: as for `GaussianCopula`. The
            chi-square is one more common variable, so at most two factors can be summed over.
        dof: the degrees of freedom, from 1 to a million.

    Examples:
        >>> model = dc.StudentTCopula(0.3, dof=5)
        >>> print(dc.price(tranches, market, model).par_spread.round(4))
        [0.1357 0.0963]
    """

    dof: Float[Array, ""] | None
    _scales = 1
    _required = ("dof",)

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

    def parameter_specs(self) -> list[Parameter]:
        dof = Parameter(("dof",), "shape", Interval(1.0, 200.0), (10,))
        return [*super().parameter_specs(), dof]
