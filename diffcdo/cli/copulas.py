"""The options that spell out a copula."""

import dataclasses
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from typer import Option

import diffcdo as dc
from diffcdo.cli.output import note
from diffcdo.cli.parsing import fraction, number, one_of, only_with
from diffcdo.errors import InputError
from diffcdo.io.files import blaming
from diffcdo.kinds import COPULAS

if TYPE_CHECKING:
    from diffcdo.models.base import Model
    from diffcdo.models.recovery import Recovery

ELLIPTICAL = ("gaussian", "student-t")
_FORMS = {name: f"{name}:{','.join(kind.parameters)}".rstrip(":") for name, kind in COPULAS.items()}


@dataclasses.dataclass(frozen=True, kw_only=True)
class ByName:
    correlation_matrix: Annotated[
        Path | None, Option(help="A file of correlations, for a Gaussian or t copula.")
    ] = None
    loadings: Annotated[
        Path | None, Option(help="A file of each name's loadings on one or more factors, likewise.")
    ] = None
    components: Annotated[
        int | None, Option(min=1, help="The matrix's leading components to keep as factors.")
    ] = None
    repair: Annotated[
        bool, Option("--repair", help="Use the nearest correlation matrix to an indefinite one.")
    ] = False

    @property
    def files(self) -> dict[str, Path | None]:
        return {"correlation_matrix": self.correlation_matrix, "loadings": self.loadings}

    @property
    def file(self) -> Path | None:
        return self.correlation_matrix or self.loadings

    def elliptical(
        self, kind: str, recovery: "Recovery | None", options: "dc.ReadOptions", *dof: float
    ) -> "Model":
        """The copula of the file that was given."""
        from diffcdo.io.correlations import read_loadings

        one_of(**self.files)
        assert self.file is not None
        if kind not in ELLIPTICAL:
            raise InputError(f"{self.file} can serve gaussian or student-t, but not {kind}")
        matrix, loadings = None, None
        # The columns, the rows to keep and the range are those of the pool.
        options = dataclasses.replace(options, columns={}, where={}, cells=None)
        if self.correlation_matrix is None:
            names, loadings = read_loadings(self.file, options)
        else:
            names, matrix = dc.read_correlation_matrix(self.file, options=options)
            matrix = self._repaired(matrix) if self.repair else matrix
        given = {"loadings": loadings, "names": names, "components": self.components}
        with blaming(self.file):
            return COPULAS[kind](matrix, *dof, recovery=recovery, **given)

    def check_by_name(self) -> None:
        options = {"components": self.components, "repair": self.repair or None}
        only_with("--correlation-matrix", self.correlation_matrix, **options)

    def _repaired(self, matrix: Any) -> Any:
        nearest = dc.nearest_correlation(matrix)
        if moved := np.abs(nearest - matrix).max():
            note(f"note: {self.file} was repaired, which moved its entries by at most {moved:.3g}")
        return nearest


@dataclasses.dataclass(frozen=True, kw_only=True)
class Copulas(ByName):
    correlation: Annotated[str | None, Option(help="One correlation, like 0.3.")] = None
    copula: Annotated[
        str | None, Option(help=f"By default gaussian. Or {', '.join(list(_FORMS.values())[1:])}.")
    ] = None

    @property
    def spelt_out(self) -> bool:
        return any(x is not None for x in (self.correlation, self.copula, self.file))

    def spelt_copula(self, recovery: "Recovery | None", options: "dc.ReadOptions") -> "Model":
        kind, values = self._parsed()
        if kind in (*ELLIPTICAL, "double-t"):
            one_of(correlation=self.correlation, **self.files)
        elif self.correlation is not None:
            raise InputError(f"--copula {kind} takes no --correlation")
        if self.file is not None:
            return self.elliptical(kind, recovery, options, *values)
        if self.correlation is not None:
            rho = fraction("--correlation", self.correlation, plain_below=1, of="correlation")
            values = [rho, *values]
        if kind == "random-factor-loadings":
            return dc.RandomFactorLoadings(values[::2], values[1::2], recovery=recovery)
        return COPULAS[kind](*values, recovery=recovery)

    def _parsed(self) -> tuple[str, list[float]]:
        kind, _, rest = ("gaussian" if self.copula is None else self.copula).partition(":")
        parts = [part.strip() for part in rest.split(",")] if rest else []
        form = _FORMS.get(kind, "")
        stepped = kind == "random-factor-loadings" and len(parts) >= 3 and len(parts) % 2
        if not form or not (stepped or len(parts) == len(COPULAS[kind].parameters)):
            wanted = form or f"one of {', '.join(_FORMS.values())}"
            raise InputError(f"--copula is {self.copula!r}, but must be {wanted}")
        return kind, [math.inf if part == "inf" else number("--copula", part) for part in parts]
