"""Records what a release gives, for the tests that hold the library to it.

Run it on the release, and never on the working tree. From the repository's root:

    mkdir -p build/924f1c1 && git archive 924f1c1 diffcdo | tar -x -C build/924f1c1
    PYTHONPATH=build/924f1c1 .venv/bin/python tests/record_release.py WHAT ...

    interface COMMIT        the public names, arguments and options of that commit
    models                  saved models, from 924f1c1
    greeks [PATTERN ...]    every measure of `greeks`, from 924f1c1
    results [PATTERN ...]   the cross of models, engines and products, from 4d5e938

The last two record the cases whose names match a pattern, like "clayton-*", or by default those
that have no record yet.
"""

import dataclasses
import fnmatch
import importlib
import json
import sys
import time
from pathlib import Path

import conftest  # noqa: F401 (it sets JAX up as the tests have it)
import jax
import numpy as np

import diffcdo as dc

DATA = Path(__file__).parent / "data"


def write(path, records):
    """One line for each record, so that a change to one shows in a diff."""
    compact = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode
    lines = [f"{compact(name)}:{compact(record)}" for name, record in records.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def results_of(case):
    try:
        return {field: np.asarray(value).tolist() for field, value in case().items()}
    except dc.InputError as error:
        print(error)
        return "refused"


def record_cases(module, path, patterns):
    cases = importlib.import_module(module).CASES
    records = json.loads(path.read_text()) if path.exists() else {}
    matching = [name for pattern in patterns for name in fnmatch.filter(cases, pattern)]
    for name in matching if patterns else [name for name in cases if name not in records]:
        jax.clear_caches()  # or the release would run out of memory mappings
        start = time.process_time()
        records[name] = results_of(cases[name])
        write(path, {name: records[name] for name in cases if name in records})
        outcome = "refused" if records[name] == "refused" else "served"
        print(f"{name}: {outcome}, {time.process_time() - start:.1f} s of CPU", flush=True)


def results(*patterns):
    record_cases("support.released.cases", DATA / "released-results.json", patterns)


def greeks(*patterns):
    record_cases("support.released.greeks", DATA / "greeks-924f1c1.json", patterns)


def interface(commit):
    from support.released.interface import describe

    write(DATA / f"interface-{commit}.json", describe())


def models():
    """Only a fit can be saved, so each model takes the place of a fitted one."""
    from support.released.models import DATE, NAMES, SAVED

    terms = {"date": DATE, "conventions": "mid-period"}
    market = dc.Market.from_hazards(NAMES, [0.05] * 3, 0.4, dc.DiscountCurve.flat(0.03), **terms)
    quotes = dc.TrancheQuotes(dc.Pool(NAMES), 0, 0.1, "1Y", running=0.12)
    fit = dc.calibrate(dc.BaseCorrelation(), quotes, market)
    for kind, (model, engine, basis) in SAVED.items():
        parts = {"market": market.with_basis(basis), "engine": engine() if engine else fit.engine}
        dc.save_model(dataclasses.replace(fit, model=model, **parts), DATA / f"{kind}-v3.json")


if __name__ == "__main__":
    print(f"recording {Path(dc.__file__).parent}")
    recorders = {each.__name__: each for each in (interface, models, greeks, results)}
    recorders[sys.argv[1]](*sys.argv[2:])
