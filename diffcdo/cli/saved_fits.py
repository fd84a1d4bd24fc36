"""How saved fits apply to a pool's names."""

import dataclasses
import re
from pathlib import Path

import diffcdo as dc
from diffcdo.checks import InputError, listing
from diffcdo.cli.groups import Inputs
from diffcdo.engines.base import Engine
from diffcdo.engines.choice import DEFAULT
from diffcdo.io.correlations import surface_in
from diffcdo.io.files import blaming, read_bytes
from diffcdo.io.headings import SURFACE
from diffcdo.io.layout import read_table
from diffcdo.market.pool import holdings_of
from diffcdo.models.recovery import Recovery

Fits = dict[Path, dc.SavedModel]  # by file
Members = dict[Path, list[str]]  # the pool's names that go with each file


def loaded(path: Path, inputs: Inputs, recovery: Recovery | None) -> dc.SavedModel:
    """A saved fit, or a vendor's base correlations as if they were one, of no known names."""
    if _is_json(path):
        if recovery is not None:
            raise InputError("a saved --model keeps the recovery that it was fitted with")
        return dc.load_model(path)
    surface = surface_in(read_table(path, SURFACE, inputs.later_options()), inputs.today)
    model, conventions = dataclasses.replace(surface, recovery=recovery), inputs.conventions
    return dc.SavedModel(model, None, DEFAULT, (), inputs.today, conventions or "market", True)


def _is_json(path: Path) -> bool:
    if path.suffix.lower() == ".json" or not path.is_file():
        return not re.search(r"\.(csv|tsv|txt|xls[xm])(#|$)", path.name, re.IGNORECASE)
    with blaming(path):
        return read_bytes(path).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{")


def members_of(fits: Fits, inputs: Inputs, pool: dc.Pool, market: dc.Market) -> Members:
    """The pool's names that go with each fit: by the `factor` column, or else by membership."""
    alive = holdings_of(pool.names, pool.notionals, market)[0]
    if len(fits) == 1:
        return {path: list(alive) for path in fits}
    paths = {path.stem: path for path in fits}
    factors, file = inputs.pool_rows().factors(), inputs.pool
    if len(paths) < len(fits):
        raise InputError("each --model needs a file name of its own, which names its factor")
    advice = f"give it one of {listing(list(paths))} in the factor column"
    members: Members = {path: [] for path in fits}
    for name in alive:
        found = [stem for stem, path in paths.items() if name in fits[path].names]
        found = [factors[name]] if name in factors else found
        if len(found) != 1 or found[0] not in paths:
            has = f"has the factor {listing(found)}" if found else "has no factor"
            raise InputError(f"{file}: {name!r} {has}: {advice}")
        members[paths[found[0]]].append(name)
    for path in (path for path in fits if not members[path]):
        raise InputError(f"{file}: no name has the factor {path.stem!r}, so leave out {path}")
    return members


def with_bases(market: dc.Market, fits: Fits, members: Members) -> dc.Market:
    bases = [fit.basis.restricted(members[path]) for path, fit in fits.items() if fit.basis]
    return market.with_basis([basis for basis in bases if basis.names])


def caveats_of(
    saved: dc.SavedModel, names: list[str], market: dc.Market, engine: Engine
) -> list[str]:
    if not saved.names:
        return []
    members = set(names if saved.basis is None else saved.basis.names)
    outsiders = [name for name in names if name not in members]
    caveats = {
        f"was fitted on {saved.date}": saved.date != market.date,
        f"was fitted with {saved.conventions} conventions": saved.conventions != market.conventions,
        "was fitted with another engine": not isinstance(saved.engine, type(engine)),
        "holds a fit that missed its tolerances": not saved.converged,
        **{f"holds a fit in which {caveat}": True for caveat in saved.caveats},
        f"has no index basis for {listing(outsiders, 3)}, which stay as quoted": bool(outsiders),
    }
    return [caveat for caveat, applies in caveats.items() if applies]
