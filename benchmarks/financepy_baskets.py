"""Runs FinancePy's basket simulations, in its own environment, for `baskets.py`.

Each line of standard input is a copula, paths and a seed. Each answer is a time and a par spread.
The copula "formula" is the one-factor Gaussian, with no simulation.
"""

import contextlib
import json
import sys
import time

import numpy as np
from financepy_peer import CDS, CDSCurve, FlatDiscountCurve, to_date

with contextlib.redirect_stdout(sys.stderr):
    from financepy.products.credit.cds_basket import CDSBasket


def main() -> None:
    case = json.loads(sys.argv[1])
    today, maturity = to_date(case["date"]), to_date(case["maturity"])
    step_in, discount = today.add_days(1), FlatDiscountCurve(today, case["rate"])
    curves = [
        CDSCurve(today, [CDS(step_in, maturity, spread)], discount, case["recovery"])
        for spread in case["spreads"]
    ]
    basket, matrix = CDSBasket(step_in, maturity), np.where(np.eye(10), 1, case["correlation"])
    common = (today, case["n"], curves, matrix)
    for line in sys.stdin:
        copula, paths, seed = json.loads(line)
        start = time.perf_counter()
        if copula == "t":
            result = basket.value_student_t_mc(*common, case["dof"], discount, paths, seed)
        elif copula == "formula":
            loadings = np.full(10, case["correlation"] ** 0.5)
            result = basket.value_1f_gaussian_homo(*common[:3], loadings, discount)
        else:
            result = basket.value_gaussian_mc(*common, discount, paths, seed)
        print(json.dumps([time.perf_counter() - start, float(result[-1])]), flush=True)


if __name__ == "__main__":
    main()
