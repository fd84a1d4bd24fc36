"""Runs FinancePy on index options, in its own environment, for `index_options.py`.

It answers requests as `financepy_peer.py` does.
"""

import contextlib
import json
import sys
import time
from importlib.metadata import version

with contextlib.redirect_stdout(sys.stderr):  # importing prints a banner
    import numpy as np
    from financepy.market.curves.cds_curve import CDSCurve
    from financepy.market.curves.discount_curve import DiscountCurve
    from financepy.products.credit.cds import CDS
    from financepy.products.credit.cds_index_option import CDSIndexOption
    from financepy_peer import to_date


def main() -> None:
    case = json.loads(sys.stdin.readline())
    today, maturity, recovery = to_date(case["date"]), to_date(case["maturity"]), case["recovery"]
    days = [today.add_days(count) for count in case["days"]]
    discount = DiscountCurve(today, days, np.array(case["factors"]))
    curve = CDSCurve(today, [CDS(today.add_days(1), maturity, case["spread"])], discount, recovery)
    options = [
        CDSIndexOption(to_date(expiry), maturity, case["coupon"], strike, 1.0)
        for expiry, strike in zip(case["expiry"], case["strike"], strict=True)
    ]

    def price(names: int) -> list[list[float]]:
        pairs = zip(options, case["volatility"], strict=True)
        values = [x.value_anderson(today, [curve] * names, recovery, sigma) for x, sigma in pairs]
        return [[float(payer), float(receiver)] for payer, receiver, *_ in values]

    for line in sys.stdin:
        start = time.perf_counter()
        result = version("financepy") if line.strip() == "version" else price(int(line))
        print(json.dumps({"seconds": time.perf_counter() - start, "result": result}), flush=True)


if __name__ == "__main__":
    main()
