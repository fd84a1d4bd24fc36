"""Times 54 options on CDX IG36 beside FinancePy, and compares both with Markit's premiums.

Run `make bench-options`. Both are warm, in float64. One call of FinancePy's `value_anderson` gives
a payer and a receiver, so it makes 27. The exit status is 1 if a target is missed.
"""

import argparse
import csv
import statistics
import sys
from pathlib import Path

import jax
import numpy as np
from measuring import Peer, reference_folder, seconds

import diffcdo as dc

DATE, MATURITY, SPREAD, COUPON, RECOVERY = "2021-04-22", "2026-06-20", 52.0387e-4, 0.01, 0.4
TURNS, LEAST_RATIO, MOST_ERROR_BP = 7, 20, 5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", required=True, help="a Python that has FinancePy")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    folder = reference_folder("index-options-2021-04-22")
    with open(folder / "options.csv", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["index"] == "IG36"]
    expiry, side = ([row[key] for row in rows] for key in ("expiry", "side"))
    strike, volatility, markit = (
        np.array([float(row[key]) for row in rows])
        for key in ("strike", "volatility", "premium_bp")
    )
    payers = len(rows) // 2
    assert side == ["payer"] * payers + ["receiver"] * payers
    discount = dc.read_discount_curve(folder / "curve.csv", date=DATE)
    case = {"date": DATE, "maturity": MATURITY, "spread": SPREAD, "coupon": COUPON}
    case |= {"recovery": RECOVERY, "days": [round(365 * time) for time in discount.times]}
    case |= {"factors": discount.discount_factor(discount.times).tolist()}
    terms = {"expiry": expiry, "strike": strike / 1e4, "volatility": volatility}
    case |= {key: list(x[:payers]) for key, x in terms.items()}

    met, script = True, Path(__file__).with_name("financepy_options.py")
    with Peer(parser.parse_args().peer, script, case) as peer:
        print(f"FinancePy {peer.version}. The target is {LEAST_RATIO} times")
        for count in (1, 125):
            names = [f"N{k}" for k in range(count)]
            quotes = dc.CdsQuotes(names, [MATURITY], SPREAD, RECOVERY, date=DATE)
            market, pool = dc.bootstrap(quotes, discount), dc.Pool(names)
            terms = {"strike_spread": strike / 1e4, "side": side, "coupon": COUPON}
            options = dc.IndexOption(pool, expiry, MATURITY, **terms)

            def ours(options: dc.IndexOption = options, market: dc.Market = market) -> jax.Array:
                return dc.price(options, market, volatility).upfront

            turns = [(seconds(ours), peer.run(str(count))) for _ in range(TURNS + 2)]
            own = statistics.median(time for time, _ in turns[2:])
            theirs = statistics.median(answer["seconds"] for _, answer in turns[2:])
            print(
                f"{count} names: {1e3 * own:.1f} ms against {1e3 * theirs:.0f} ms, or "
                f"{theirs / own:.0f} times. First calls: {turns[0][0]:.1f} s against "
                f"{turns[0][1]['seconds']:.1f} s"
            )
            met &= theirs / own >= LEAST_RATIO
        own, theirs = 1e4 * np.asarray(ours()), 1e4 * np.array(turns[0][1]["result"]).T.ravel()
    pairs = {"diffcdo and Markit": own - markit, "FinancePy and Markit": theirs - markit}
    for label, gaps in (pairs | {"diffcdo and FinancePy": own - theirs}).items():
        print(f"{label}: at most {abs(gaps).max():.1f} bp apart, mean {abs(gaps).mean():.1f}")
    if not met or abs(own - markit).max() > MOST_ERROR_BP:
        sys.exit("a target was missed")


if __name__ == "__main__":
    main()
