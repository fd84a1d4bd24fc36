"""Times the fit of nine days of CDX IG45 against that of the first day alone.

Run `make bench-history`. Each command has a process of its own and an empty cache. The exit status
is 1 if the target is missed.
"""

import json
import statistics
import sys

from measuring import CHECKOUT, reference_folder, run

TURNS, MOST_RATIO = 3, 2.0
READING = "--currency USD --unit rate=% --unit upfront=% --column recovery= --recovery 40%"


def main() -> None:
    days = reference_folder("cdx-ig45-nine-days")
    files = [days.parent / "as-saved" / "ig45-nine-days.csv", days / "quotes.csv"]
    command = ["-m", "diffcdo", "calibrate", *files, "--curve", days / "ois.csv", "--json"]
    command += [*READING.split(), "--quote-coupon", "100bp"]
    turns = [
        (
            run(sys.executable, CHECKOUT, *command, "--date", "2024-11-19"),
            run(sys.executable, CHECKOUT, *command, "--dates", "all", statuses=(2,)),
        )
        for _ in range(TURNS)
    ]
    history = json.loads(turns[0][1].output)
    fitted = sum(day["converged"] for day in history["results"])
    print(f"{fitted} days fit, and {[day['date'] for day in history['errors']]} could not")
    for first, every in turns:
        print(f"CPU time: {first.cpu_seconds:.1f} s for one, and {every.cpu_seconds:.1f} s for all")
    ratio = statistics.median(every.cpu_seconds / first.cpu_seconds for first, every in turns)
    print(f"ratio: {ratio:.2f} (target: under {MOST_RATIO})")
    if fitted != 8 or ratio >= MOST_RATIO:
        sys.exit("a target was missed")


if __name__ == "__main__":
    main()
