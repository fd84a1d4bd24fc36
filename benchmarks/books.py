"""Times the job of Li (2010): values and single-name deltas of 2,000 bespoke tranches.

It is part of `make bench`. The exit status is 1 if a target is missed.
"""

import statistics
import sys
import time
from typing import Any

import numpy as np
from measuring import in_own_process, peak_memory_mb, seconds
from stand_ins import stand_in_market, three_factor_dic

import diffcdo as dc

TRADES, NAMES, ROUNDS = 2000, 500, 3
LEAST_RATIO, MOST_GROWTH, MOST_MEMORY_MB, PAPER_HOURS = 3, 11, 4000, 160


def tranches(
    market: dc.Market, count: int, sizes: tuple[int, int] = (100, 150)
) -> list[dc.Tranche]:
    rng = np.random.default_rng(0)

    def one(maturity: str) -> dc.Tranche:
        pool = dc.Pool(rng.choice(market.names, rng.integers(*sizes, endpoint=True), replace=False))
        attach, width = rng.uniform(0, 0.15), rng.uniform(0.01, 0.1)
        return dc.Tranche(pool, attach, attach + width, maturity, coupon=0.01)

    return [one(("5Y", "7Y")[k % 2]) for k in range(count)]


def book_of(trades: list[dc.Tranche]) -> dc.Book:
    return dc.Book({str(k): trade for k, trade in enumerate(trades)})


def first_run(count: int) -> dict[str, float]:
    """With compiling, as in a fresh script."""
    market = stand_in_market(NAMES)
    inputs = (book_of(tranches(market, count)), market, three_factor_dic(market))
    start, first = time.process_time(), seconds(lambda: dc.price_book(*inputs))
    return {"first": first, "cpu": time.process_time() - start, "memory": peak_memory_mb()}


def warm_turns() -> dict[str, float]:
    """The loop gets 40 trades of the mean size, since it would compile again for each size."""
    market = stand_in_market(NAMES)
    model, trades = three_factor_dic(market), tranches(market, TRADES)
    large, small, sample = (
        book_of(trades),
        book_of(trades[: TRADES // 10]),
        tranches(market, 40, (125, 125)),
    )

    def loop() -> list[Any]:
        return [(dc.price(t, market, model).pv, dc.greeks(t, market, model).cs01) for t in sample]

    together = dc.price_book(book_of(sample), market, model)
    alone = map(np.array, zip(*loop(), strict=True))
    pairs = zip((together.values.pv, together.cs01), alone, strict=True)
    gap = max(np.abs(a - b).max() / np.abs(b).max() for a, b in pairs)
    jobs = {
        "small": lambda: dc.price_book(small, market, model),
        "large": lambda: dc.price_book(large, market, model),
        "loop": loop,
    }
    jobs["small"]()
    turns = [[seconds(job) for job in jobs.values()] for _ in range(ROUNDS)]
    times = dict(zip(jobs, map(statistics.median, zip(*turns, strict=True)), strict=True))
    return times | {"loop": times["loop"] * TRADES / len(sample), "gap": gap}


def main() -> None:
    print("\ntrades  first run    CPU time  peak memory")
    for count in (TRADES // 10, TRADES):
        whole = in_own_process(first_run, count)
        times = f"{whole['first']:8.1f} s {whole['cpu']:9.1f} s"
        print(f"{count:6} {times} {whole['memory']:9.0f} MB", flush=True)
    warm = in_own_process(warm_turns)
    ratio, growth = warm["loop"] / warm["large"], warm["large"] / warm["small"]
    print(
        f"\nwarm, in turns: the book {warm['large']:.1f} s, a loop {warm['loop']:.1f} s, which is "
        f"{ratio:.1f} times as long (target: {LEAST_RATIO}); they agree to {warm['gap']:.0e}\n"
        f"ten times the trades take {growth:.1f} times as long (target: at most {MOST_GROWTH})\n"
        f"CPU time with compiling: {whole['cpu'] / 3600:.3f} hours. The paper's was "
        f"{PAPER_HOURS}, on hardware of 2010"
    )
    fast = ratio >= LEAST_RATIO and growth <= MOST_GROWTH
    if not (fast and whole["memory"] < MOST_MEMORY_MB and warm["gap"] < 1e-9):
        sys.exit("the book and the loop disagree, or a target was missed")


if __name__ == "__main__":
    main()
