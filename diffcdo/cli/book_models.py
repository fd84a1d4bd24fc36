"""The options that give each trade of a book its model: quotes to fit, or a file of models."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Option

import diffcdo as dc
from diffcdo.cli.fitting import require_fit
from diffcdo.cli.groups import Inputs
from diffcdo.cli.modelling import EngineName, Modelling
from diffcdo.cli.output import note
from diffcdo.errors import InputError
from diffcdo.io.files import blaming, read_text
from diffcdo.market.dates import listed

_FILES = ("quotes", "model", "pool")
# The keys that a table of a file may have, by the one that says what kind of model it is.
_KEYS = {
    "quotes": ("pool", "series", "stochastic_recovery", "extrapolation", "engine"),
    "model": ("pool", "stochastic_recovery", "engine"),
    "mapped_from": ("mapping", "weighting", "map_with", "extrapolation", "engine"),
    "correlation": ("copula", "stochastic_recovery", "engine"),
    "copula": ("stochastic_recovery", "engine"),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class BookModels:
    quotes: Annotated[
        Path | None,
        Option(
            help="Quotes to fit base correlation to, instead of --model. With --mapping, tranches "
            "on other pools are mapped from that fit."
        ),
    ] = None
    models: Annotated[
        Path | None,
        Option(help="A TOML file of models, each named by an id or by trades' tag 'model'."),
    ] = None

    def check(self, modelling: Modelling) -> None:
        if self.models is not None and (self.quotes is not None or modelling != Modelling()):
            raise InputError(f"{self.models} holds the models, so give no other option for one")
        if self.quotes is not None:
            modelling.require_one_model(quotes=self.quotes)

    def setting(self, inputs: Inputs, modelling: Modelling, book: dc.Book) -> tuple[Any, Any, Any]:
        """The market, the models and the engine, as `price_book` takes them."""
        if self.models is not None:
            pool, market = inputs.read()
            models = _File(self.models, inputs, pool, market).models()
            inputs.check_all_used()
            return market, models, None
        if self.quotes is None:
            return modelling.any_setting(inputs)[1:]
        if modelling.mapping is None:
            fit = fitted(inputs, modelling, self.quotes)
            if others := _on_other_pools(book, fit.quotes.pool):
                note(
                    f"note: {len(others):,} tranches, like {others[0]!r}, are not on the index's "
                    "pool, but take its correlations as they stand. To map those, give --mapping"
                )
            return fit.market, fit, None
        unmapped = dataclasses.replace(modelling, mapping=None, weighting=None, map_with=None)
        fit = fitted(inputs, unmapped, self.quotes)
        bespoke = (fit.market.basis, modelling.mapped([fit]), modelling.chosen_engine())
        others = _on_other_pools(book, fit.quotes.pool)
        return fit.market, dict.fromkeys(book.ids, fit) | dict.fromkeys(others, bespoke), None


def fitted(inputs: Inputs, modelling: Modelling, quotes: Path) -> dc.Fit:
    modelling.check()
    pool, market = inputs.read()
    return _fit(modelling, inputs.quotes(quotes, pool, market), market)


def _fit(modelling: Modelling, quotes: dc.TrancheQuotes, market: dc.Market) -> dc.Fit:
    below = modelling.extrapolation or "flat"
    kind = dc.BaseCorrelation(recovery=modelling.recovery(), extrapolation=below)
    fit = dc.calibrate(kind, quotes, market, engine=modelling.chosen_engine())
    require_fit(bool(fit.converged), fit.message)
    return fit


def _on_other_pools(book: dc.Book, index: dc.Pool) -> list[str]:
    from diffcdo.market.pool import same_weights

    pairs = zip(book.ids, book.trades, strict=True)
    return [k for k, x in pairs if isinstance(x, dc.Tranche) and not same_weights(x.pool, index)]


class _File(NamedTuple):
    """A TOML file with a table for each model. `docs/files.md` gives the format."""

    path: Path
    inputs: Inputs
    pool: dc.Pool
    market: dc.Market

    def models(self) -> dict[str, Any]:
        from diffcdo.io.trades import toml_content

        text, found, indices = read_text(self.path), {}, dict[str, Any]()
        with blaming(self.path):
            if not (tables := toml_content(text)):
                raise InputError("has no model: give each a table, like [ig45]")
        for name in sorted(tables, key=lambda k: "mapped_from" in repr(tables[k])):
            with blaming(f"{self.path}: [{name}]"):
                modelling, own = self._checked(tables[name])
                model, indices[name] = self._model(modelling, own, indices)
                found[name] = (*model, modelling.chosen_engine())
        return {name: found[name] for name in tables}

    def _checked(self, table: Any) -> tuple[Modelling, dict[str, Any]]:
        """The keys that are options of the command line too, and the others."""
        from diffcdo.choices import choice
        from diffcdo.io.trade_keys import require_keys

        kinds = [kind for kind in _KEYS if isinstance(table, dict) and kind in table]
        if not kinds:
            raise InputError(f"must be a table, with one of {', '.join(_KEYS)}")
        require_keys(table, kinds[:1], _KEYS[kinds[0]])
        if "engine" in table:
            choice("engine", table["engine"], EngineName)
        own = {key: self.path.parent / str(table[key]) for key in _FILES if key in table}
        own |= {key: table[key] for key in ("mapped_from", "series") if key in table}
        shared: Any = {key: str(x) for key, x in table.items() if key not in own}
        return Modelling(**shared), own

    def _model(
        self, modelling: Modelling, own: dict[str, Any], indices: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dc.ReferenceIndex | None]:
        """The parts of its entry among the models, and the index that it can be for a mapping."""
        from diffcdo.cli.saved_fits import caveats_of, loaded
        from diffcdo.io.quotes import quotes_table, targets_in
        from diffcdo.io.trade_pools import members_of

        inputs = dataclasses.replace(self.inputs, series=own.get("series", self.inputs.series))
        pool = members_of(own["pool"], inputs.book_options()) if "pool" in own else self.pool
        if "quotes" in own:
            table = quotes_table(own["quotes"], inputs.later_options(), inputs.today)
            fit = _fit(modelling, targets_in(table, pool, self.market), self.market)  # type: ignore[arg-type]
            return (fit,), dc.ReferenceIndex(fit)
        if "model" in own:
            saved = loaded(own["model"], inputs, modelling.recovery())
            for caveat in caveats_of(saved, [], self.market, saved.engine):
                note(f"note: {own['model']} {caveat}")
            if not isinstance(saved.model, dc.BaseCorrelation):
                return (saved,), None
            market = self.market.with_basis(saved.basis)
            return (saved,), dc.ReferenceIndex(saved.model, pool, market)
        if "mapped_from" not in own:
            return (modelling.spelt_copula(modelling.recovery(), inputs.options()),), None
        sources = [_index(indices, name) for name in listed(own["mapped_from"])]
        bases = [x.market.basis for x in sources if x.market.basis is not None]
        return (self.market.with_basis(bases).basis, modelling.mapped(sources)), None


def _index(indices: dict[str, Any], name: Any) -> dc.ReferenceIndex:
    if indices.get(str(name)) is None:
        known = ", ".join(repr(key) for key, index in indices.items() if index is not None)
        problem = f"mapped_from has {name!r}, but must name a table of base correlation"
        raise InputError(f"{problem}: {known or 'there is none'}")
    return indices[str(name)]
