"""Models as versioned JSON. `docs/files.md` gives the format."""

import dataclasses
import datetime as dt
import json
from typing import Any

import numpy as np

from diffcdo.calibration.fit import Fit
from diffcdo.calibration.saved_fit import SavedModel
from diffcdo.checks import InputError, distinct_names, numbers, require_type
from diffcdo.engines.choice import DEFAULT
from diffcdo.io.files import PathLike, blaming, read_text, write_atomically
from diffcdo.kinds import ENGINES, FACTORS, MODELS, RECOVERIES, Kind, kind_of
from diffcdo.market.basis import IndexBasis
from diffcdo.market.dates import to_conventions, to_date, to_maturities

_FORMAT, _VERSION = "diffcdo-model", 4  # each only adds kinds and fields to the one before
_PARTS = {"factors": FACTORS, "recovery": RECOVERIES}


def save_model(fit: Fit, path: PathLike) -> None:
    """Saves a fit's model and index basis. An interrupted write leaves any old file whole.

    Args:
        fit: what `calibrate` gave.
        path: the JSON file to write.

    Examples:
        >>> dc.save_model(fit, "model.json")
        >>> print(dc.load_model("model.json").date)
        2025-11-19
    """
    require_type("fit", fit, Fit, "the Fit that `calibrate` gives")
    market, by_default = fit.market, type(fit.engine) is type(DEFAULT)
    content = {
        "format": _FORMAT,
        "version": _VERSION,
        "date": str(market.date),
        "conventions": market.conventions,
        "engine": DEFAULT.label if by_default else kind_of(fit.engine, ENGINES),
        "converged": bool(fit.converged),
        "caveats": fit.caveats,
        "model": _describe(MODELS, fit.model),
        "names": market.names,
        "basis": None if market.basis is None else _describe_basis(market.basis),
    }
    try:
        text = json.dumps(content, indent=2, allow_nan=False)
    except ValueError:
        raise InputError("the fit holds a value that is not a number, so was not saved") from None
    write_atomically(path, text + "\n")


def load_model(path: PathLike) -> SavedModel:
    """Reads what `save_model` or `diffcdo calibrate --out` wrote.

    Args:
        path: a JSON file, of this version of the format or an earlier one.

    Returns:
        The model, with its index basis and engine.

    Examples:
        >>> dc.save_model(fit, "model.json")
        >>> print(dc.load_model("model.json").model.correlations.round(3))
        [[0.589 0.807]]
    """
    text = read_text(path)
    with blaming(path):
        try:
            content = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"is not valid JSON: {error}") from None
        if not isinstance(content, dict) or content.get("format") != _FORMAT:
            raise InputError("is not a diffcdo model file")
        if isinstance(version := content.get("version"), str | bool | None):
            raise InputError(f"is damaged: its version is {version!r}, but must be a bare number")
        if version not in range(1, _VERSION + 1):
            raise InputError(
                f"has format version {version!r}, but this diffcdo reads only "
                f"up to version {_VERSION}: a later version needs a later diffcdo"
            )
        try:
            return _restore(content if version >= 4 else _as_version_4(content))
        except KeyError as error:
            raise InputError(f"is damaged: {error} is missing or unknown") from None
        except (TypeError, AttributeError) as error:
            raise InputError(f"is damaged: {error}") from None


def _describe(kinds: dict[str, Kind], thing: Any) -> dict[str, Any]:
    """Its kind, and the arguments that build it again."""
    kind = kind_of(thing, kinds)

    def plain(field: str, value: Any) -> Any:
        if isinstance(value, tuple):
            return [plain(field, each) for each in value]
        if field in _PARTS:
            return _describe(_PARTS[field], value)
        return str(value) if isinstance(value, dt.date) else np.asarray(value).tolist()

    fields = {f.name: getattr(thing, f.name) for f in dataclasses.fields(thing) if f.init}
    return {"kind": kind} | {k: plain(k, x) for k, x in fields.items() if x is not None}


def _build(kinds: dict[str, Kind], description: Any) -> Any:
    if isinstance(description, list):
        return [_build(kinds, each) for each in description]
    fields = {k: _build(_PARTS[k], x) if k in _PARTS else x for k, x in description.items()}
    return kinds[fields.pop("kind")](**fields)


def _describe_basis(basis: IndexBasis) -> dict[str, Any]:
    maturities = [str(maturity) for maturity in basis.maturities]
    return {"maturities": maturities, "factors": basis.factors.tolist(), "names": basis.names}


def _build_basis(basis: dict[str, Any]) -> IndexBasis:
    maturities = to_maturities(basis["maturities"], "basis maturities")
    if not maturities:
        raise InputError("is damaged: its basis has no maturities")
    names, given = distinct_names(basis["names"]), basis["factors"]
    by_name = any(isinstance(row, list) for row in given)
    shape = (len(names), len(maturities)) if by_name else (len(maturities),)
    rule = (lambda f: np.isfinite(f) & (f >= 0), "finite and not negative")
    return IndexBasis(numbers("basis factors", given, *rule, shape=shape), maturities, names)


def _as_version_4(content: dict[str, Any]) -> dict[str, Any]:
    """Until then a fit had no caveats, and a surface was flat below its first strike."""
    model = dict(content["model"].items())
    if model["kind"] == "base-correlation":
        model.setdefault("extrapolation", "flat")
    return content | {"model": model, "caveats": []}


def _restore(content: dict[str, Any]) -> SavedModel:
    if not isinstance(caveats := content["caveats"], list):
        raise InputError(f"is damaged: its caveats are {caveats!r}, but must be a list")
    basis = None if content["basis"] is None else _build_basis(content["basis"])
    return SavedModel(
        model=_build(MODELS, dict(content["model"].items())),
        basis=basis,
        engine=DEFAULT if content["engine"] == DEFAULT.label else ENGINES[content["engine"]](),
        names=distinct_names(content["names"]),
        date=to_date(content["date"]),
        conventions=to_conventions(content["conventions"]),
        converged=bool(content["converged"]),
        caveats=tuple(map(str, caveats)),
    )
