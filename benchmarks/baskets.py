"""Times a simulated basket to a given standard error, beside FinancePy's simulation.

Run `make bench-baskets`. Both are warm, in float64, and draw from the full correlation matrix. The
exit status is 1 if a target is missed.
"""

import argparse
import json
import statistics
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from measuring import peak_memory_mb, seconds

import diffcdo as dc

CASE = {
    "date": "2007-03-01",
    "maturity": "2011-12-20",
    "rate": 0.05,
    "spreads": np.linspace(0.004, 0.02, 10).tolist(),
    "recovery": 0.4,
    "n": 2,
    "correlation": 0.3,
    "dof": 5,
}
SEEDS, PATHS, PEER_PATHS = 40, 2**14, {"gaussian": 2**14, "t": 2**11}
LEAST_RATIO, MANY_PATHS, MOST_MEMORY_MB = 10, 10**7, 1000


def inputs(copula: str) -> tuple[dc.NthToDefault, dc.Market, dc.GaussianCopula | dc.StudentTCopula]:
    names, spreads = [f"N{k}" for k in range(10)], np.array(CASE["spreads"])[:, None]
    quotes = dc.CdsQuotes(names, [CASE["maturity"]], spreads, CASE["recovery"], date=CASE["date"])
    market = dc.bootstrap(quotes, dc.DiscountCurve.flat(CASE["rate"]))
    matrix = np.where(np.eye(10), 1, CASE["correlation"])
    model = dc.StudentTCopula(matrix, CASE["dof"]) if copula == "t" else dc.GaussianCopula(matrix)
    return dc.NthToDefault(dc.Pool(names), CASE["n"], CASE["maturity"]), market, model


def ask(peer: subprocess.Popen, *request: object) -> tuple[float, float]:
    print(json.dumps(request), file=peer.stdin, flush=True)
    return tuple(json.loads(peer.stdout.readline()))


def compare(copula: str, peer: subprocess.Popen) -> bool:
    """Each library's error is the spread of its own results over the seeds."""
    trade, market, model = inputs(copula)

    def ours(seed: int, sobol: bool) -> tuple[float, float]:
        engine = dc.MonteCarlo(jax.random.key(seed), paths=PATHS, sobol=sobol)
        time = seconds(lambda: dc.price(trade, market, model, engine=engine))
        return time, float(dc.price(trade, market, model, engine=engine).par_spread)

    rounds = [
        [ask(peer, copula, PEER_PATHS[copula], seed), ours(seed, False), ours(seed, True)]
        for seed in range(SEEDS + 1)
    ]
    times, spreads = np.array(rounds[1:]).T  # the first round compiles
    one_factor = (CASE["correlation"], CASE["dof"]) if copula == "t" else (CASE["correlation"],)
    exact = float(dc.price(trade, market, type(model)(*one_factor)).par_spread)
    errors = spreads.std(1, ddof=1)
    needed = np.array(list(map(statistics.median, times))) * (errors / 1e-4) ** 2
    print(f"\n{copula} copula: {1e4 * exact:.2f} bp by quadrature")
    print("                          mean, bp   error of one run   its time   time to 1 bp   ratio")
    for k, name in enumerate(["FinancePy", "diffcdo, pseudo-random", "diffcdo, Sobol"]):
        print(
            f"{name:24} {1e4 * spreads[k].mean():9.2f} {1e4 * errors[k]:15.2f} bp "
            f"{1e3 * np.median(times[k]):7.1f} ms {needed[k]:12.3f} s {needed[0] / needed[k]:7.1f}"
        )
    agrees = (abs(spreads.mean(1) - exact) < 4 * errors / SEEDS**0.5)[1:].all()
    if copula == "gaussian":  # FinancePy's simulation is not the check, being above its own formula
        formula = ask(peer, "formula", 0, 0)[1]
        print(f"FinancePy's own formula gives {1e4 * formula:.2f} bp")
        agrees &= abs(formula / exact - 1) < 0.005
    return agrees and (needed[0] / needed[1:] >= LEAST_RATIO).all()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", help="a Python that has FinancePy")
    parser.add_argument("--many", help="run only the ten million paths, under this copula")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    if options.many:
        engine = dc.MonteCarlo(jax.random.key(0), paths=MANY_PATHS)
        value = dc.price(*inputs(options.many), engine=engine)
        spread, error = 1e4 * value.par_spread, 1e4 * value.standard_error.par_spread
        print(f"{options.many}: {spread:.2f} ± {error:.2f} bp, in {peak_memory_mb():.0f} MB")
        sys.exit(peak_memory_mb() > MOST_MEMORY_MB)
    print(
        f"{MANY_PATHS:,} paths, each in a process of its own (target: {MOST_MEMORY_MB} MB)",
        flush=True,
    )
    met = [not subprocess.call([sys.executable, __file__, "--many", each]) for each in PEER_PATHS]
    script = [options.peer, Path(__file__).with_name("financepy_baskets.py"), json.dumps(CASE)]
    with subprocess.Popen(script, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as peer:
        met += [compare(copula, peer) for copula in PEER_PATHS]
    if not all(met):
        sys.exit("a target was missed")


if __name__ == "__main__":
    main()
