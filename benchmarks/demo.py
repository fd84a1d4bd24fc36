"""Times `diffcdo demo --report` against the release's, each with an empty cache.

Run `make bench-demo`. The exit status is 1 if the target is missed.
"""

import sys
import time

from measuring import CHECKOUT, released_code, run

MOST_SHARE = 0.25


def main() -> None:
    cpu = {}
    with released_code() as release:
        for label, code in (("diffcdo", CHECKOUT), ("the release", release)):
            start = time.perf_counter()
            found = run(sys.executable, code, "-m", "diffcdo", "demo", "--report", "demo.html")
            seconds, cpu[label] = time.perf_counter() - start, found.cpu_seconds
            print(f"{label}: {seconds:.0f} s, {cpu[label]:.0f} s of CPU, {found.memory_mb:.0f} MB")
    share = cpu["diffcdo"] / cpu["the release"]
    print(f"share of the CPU time: {share:.2f} (target: {MOST_SHARE})")
    if share > MOST_SHARE:
        sys.exit("the target was missed")


if __name__ == "__main__":
    main()
