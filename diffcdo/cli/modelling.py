"""The options that choose a model and an engine."""

from __future__ import annotations

import dataclasses
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from typer import Option

import diffcdo as dc
from diffcdo.choices import Extrapolation, MapWith, Method, Weighting
from diffcdo.cli.copulas import Copulas
from diffcdo.cli.groups import Inputs
from diffcdo.cli.output import note
from diffcdo.cli.parsing import fraction, number, one_of, one_or_each, only_with
from diffcdo.errors import InputError
from diffcdo.kinds import ENGINES, RECOVERIES

if TYPE_CHECKING:
    from diffcdo.cli.saved_fits import Fits, Members
    from diffcdo.engines.base import Engine
    from diffcdo.models.base import Model
    from diffcdo.models.recovery import Recovery

EngineName: Any = Literal[(*ENGINES, "monte-carlo")]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Parts:
    engine: Annotated[
        EngineName | None,
        Option(help="By default exact or saddlepoint, as suits the pool; or a saved model's."),
    ] = None
    stochastic_recovery: Annotated[
        str | None,
        Option(help="markdown[:FLOOR], discrete, or cumulative-normal[:LOADING[,NOISE]]."),
    ] = None

    def chosen_engine(self) -> Engine | None:
        from diffcdo.engines.choice import usual_simulation

        if self.engine == "monte-carlo":
            return usual_simulation()
        return None if self.engine is None else ENGINES[self.engine]()

    def recovery(self) -> Recovery | None:
        if self.stochastic_recovery is None:
            return None
        kind, _, rest = self.stochastic_recovery.partition(":")
        values = [number("--stochastic-recovery", part) for part in rest.split(",") if rest]
        if kind not in RECOVERIES or len(values) > len(RECOVERIES[kind].parameters):
            raise InputError(
                f"--stochastic-recovery is {self.stochastic_recovery!r}, but must be like "
                "markdown, markdown:0.1, discrete, cumulative-normal or cumulative-normal:0.5,0.3"
            )
        return RECOVERIES[kind](*values)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Modelling(Copulas, Parts):
    model: Annotated[
        list[Path] | None,
        Option(
            help="A saved model or a table of base correlations. Repeat it for several indices."
        ),
    ] = None
    index_pool: Annotated[
        list[Path] | None,
        Option(help="The pool that each base correlation --model was fitted to, to map it from."),
    ] = None
    mapping: Annotated[Method | None, Option(help="By default tranche-loss.")] = None
    weighting: Annotated[
        Weighting | None, Option(help="Of the prices under several indices. By default notional.")
    ] = None
    map_with: Annotated[
        MapWith | None, Option(help="For --fixed-recovery. By default market-recovery.")
    ] = None
    extrapolation: Annotated[
        Extrapolation | None,
        Option(
            help="Of base correlation, below the first strike. By default linear if it is mapped, "
            "and otherwise flat, or as it was saved."
        ),
    ] = None
    factor_correlation: Annotated[
        str | None,
        Option(
            help="Joins several dic --model files: one for all pairs, or a list by pair in order."
        ),
    ] = None
    paths: Annotated[
        int | None,
        Option(
            help="Simulates so many paths; for tranches on several dic files, only the factors'."
        ),
    ] = None
    seed: Annotated[
        int | None, Option(min=0, max=2**32 - 1, help="Of a simulation. By default 0.")
    ] = None
    sobol: Annotated[
        bool | None, Option("--sobol/--pseudo-random", help="By default, Sobol points.")
    ] = None
    importance_sampling: Annotated[
        bool | None, Option(help="Whether to draw more bad scenarios, as it does by default.")
    ] = None

    def setting(self, inputs: Inputs) -> tuple[dc.Pool, dc.Market, Model, Engine | None]:
        """A saved model's engine serves plain tranches, and leaves other trades to the default."""
        from diffcdo.cli.saved_fits import caveats_of, loaded, members_of, with_bases
        from diffcdo.engines.choice import Preferred, smooth_engine

        self.require_one_model()
        self.check()
        engine = self.chosen_engine()
        if self.model is None:
            only_with("a base correlation", False, extrapolation=self.extrapolation)
            pool, market = inputs.read()
            copula = self.spelt_copula(self.recovery(), inputs.options())
            inputs.check_all_used()
            return pool, market, copula, engine
        fits = {path: loaded(path, inputs, self.recovery()) for path in self.model}
        first = fits[self.model[0]]
        is_surface = isinstance(first.model, dc.BaseCorrelation)
        only_with("a base correlation", is_surface, extrapolation=self.extrapolation)
        pool, market = inputs.read(first.conventions)
        members = members_of(fits, inputs, pool, market)
        model, for_tranches = first.model, engine or first.engine
        if self.index_pool is not None:
            model = self._mapped(fits, members, inputs)
        elif len(fits) > 1 or self.factor_correlation is not None:
            model = self._joined(fits, members)
            for_tranches = engine or smooth_engine(None, model.outline(), "a tranche")
            if self.paths is not None and self.engine is None and not self.importance_sampling:
                sobol = self.sobol is not False
                for_tranches = dc.SemiAnalytic(self._key(), paths=self.paths, sobol=sobol)
        elif self.extrapolation is not None:
            model = dataclasses.replace(model, extrapolation=self.extrapolation)  # type: ignore[call-arg]
        for path, saved in fits.items():
            by_name = any(each.in_market_order for each in saved.model.parameter_specs())
            if by_name and saved.names != market.names:
                raise InputError(
                    f"{path} has loadings or alphas for other names than {inputs.pool}'s, or in "
                    "another order"
                )
            for caveat in caveats_of(saved, members[path], market, for_tranches):
                note(f"note: {path} {caveat}")
        inputs.check_all_used()
        engine = engine if engine is for_tranches else Preferred(for_tranches, otherwise=engine)
        return pool, with_bases(market, fits, members), model, engine

    def any_setting(self, inputs: Inputs) -> tuple[dc.Pool, dc.Market, Model | None, Engine | None]:
        """With no model, if no option speaks of one: CDS, indices and index options need none."""
        if self != Modelling():
            return self.setting(inputs)
        pool, market = inputs.read()
        inputs.check_all_used()
        return pool, market, None, None

    def chosen_engine(self) -> Engine | None:
        from diffcdo.engines.choice import USUAL_PATHS

        if self.engine != "monte-carlo" and not self._simulated:
            return super().chosen_engine()
        return dc.MonteCarlo(
            self._key(),
            paths=USUAL_PATHS if self.paths is None else self.paths,
            sobol=self.sobol is not False,
            importance_sampling=self.importance_sampling is not False,
        )

    def _key(self) -> Any:
        import jax

        return jax.random.key(self.seed or 0)

    def require_one_model(self, **others: object) -> None:
        """`others` are more options that could stand for a model."""
        if self.spelt_out and self.correlation is None and any([self.model, *others.values()]):
            raise InputError("a saved or fitted model takes no --copula, matrix or loadings")
        one_of(correlation=self.spelt_out or None, model=self.model, **others)

    @property
    def _simulated(self) -> bool:
        options = (self.paths, self.seed, self.sobol, self.importance_sampling)
        return any(option is not None for option in options)

    def check(self) -> None:
        self.check_by_name()
        joining = {"index_pool": self.index_pool, "factor_correlation": self.factor_correlation}
        only_with("--model", self.model, **joining)
        if self.index_pool and self.factor_correlation:
            raise InputError("give --index-pool or --factor-correlation, not both")
        if self._simulated and self.engine not in (None, "monte-carlo"):
            problem = "simulates nothing, so takes no --paths or --seed"
            raise InputError(f"--engine {self.engine} {problem}")
        mapping = {"mapping": self.mapping, "weighting": self.weighting, "map_with": self.map_with}
        only_with("--index-pool", self.index_pool, **mapping)

    def _joined(self, fits: Fits, members: Members) -> dc.MultiFactorDIC:
        models = {path.stem: saved.model for path, saved in fits.items()}
        factors = {k: m for k, m in models.items() if isinstance(m, dc.DefaultIndicatorCopula)}
        if self.factor_correlation is None or len(factors) < max(len(fits), 2):
            raise InputError(
                "several --model files must all be of kind dic, with --factor-correlation; or all "
                "of base correlation, with an --index-pool for each"
            )
        pairs, read = np.triu_indices(len(fits), 1), partial(fraction, plain_below=1.01)
        flag, count = "--factor-correlation", len(pairs[0])
        values = one_or_each(flag, self.factor_correlation, count, "pairs", read)
        matrix = np.eye(len(fits))
        matrix[pairs] = matrix[pairs[::-1]] = values
        exposures = {name: path.stem for path, names in members.items() for name in names}
        return dc.MultiFactorDIC(factors, exposures, values[0] if len(values) == 1 else matrix)

    def _mapped(self, fits: Fits, members: Members, inputs: Inputs) -> dc.MappedBaseCorrelation:
        if len(self.index_pool or ()) != len(fits):
            raise InputError("give one --index-pool for each --model, in the same order")
        indices = []
        for (path, saved), file in zip(fits.items(), self.index_pool or (), strict=True):
            if not isinstance(saved.model, dc.BaseCorrelation):
                raise InputError(f"{path} holds no base correlations, so needs no --index-pool")
            index_inputs = dataclasses.replace(inputs, pool=file, sheet=None, cells=None)
            pool, market = index_inputs.read(saved.conventions)
            if saved.names and set(market.names) != set(saved.names):
                note(f"note: {path} was fitted on other names than those of {file}")
            market = market.with_basis(saved.basis)
            indices.append(dc.ReferenceIndex(saved.model, pool, market, names=members[path]))
        return self.mapped(indices)

    def mapped(self, indices: list[Any]) -> dc.MappedBaseCorrelation:
        return dc.MappedBaseCorrelation(
            indices,
            self.mapping or "tranche-loss",
            weighting=self.weighting or "notional",
            map_with=self.map_with or "market-recovery",
            extrapolation=self.extrapolation or "linear",
        )
