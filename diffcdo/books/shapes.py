"""One trade's problem, padded to one of a few shapes so that many trades share a program."""

import dataclasses
from typing import Any

import numpy as np

from diffcdo.market.holdings import defaulted_names
from diffcdo.market.market import Layout, Market
from diffcdo.market.schedule import Schedule
from diffcdo.numerics.arrays import library_for, on_host
from diffcdo.problem import Plan, Problem, Terms
from diffcdo.structures import Basket, Nesting

_PERIODS = tuple(count * 2**k for k in range(12) for count in (24, 32))


def padded(problem: Problem, market: Market, layout: Layout) -> Problem:
    """Spare names repeat the pool's own, with no notional. Spare dates repeat the maturity.

    The model's `context` is left to be made again for the new rows. Nested pools keep their names,
    since their program follows their structure.
    """
    plan, structure = _with_spare_dates(problem.plan, layout), problem.structure
    problem = problem.replace(
        plan=plan,
        terms=Terms(*(on_host(term).reshape(1) for term in problem.terms)),
        host_times=problem.host_times and tuple(plan.times.tolist()),
    )
    if plan.picks is not None or isinstance(structure, Nesting):
        return problem
    names, size = len(plan.rows), pool_size(len(plan.rows))
    if isinstance(structure, Basket):
        past = _lengthened(structure.past_recoveries, len(defaulted_names(market)), 1.0)
        structure = dataclasses.replace(structure, past_recoveries=past)
    notionals = _lengthened(problem.holdings.notionals, size, 0.0)
    return problem.replace(
        plan=plan._replace(rows=np.resize(plan.rows, size)),
        holdings=problem.holdings._replace(notionals=notionals, present=np.arange(size) < names),
        structure=structure,
    )


def pool_size(names: int) -> int:
    """The next of 12, 31, 63, 128, 170, 256, 341, 512 and so on. The exact engine has the same
    method and lattice for that size as for the true one."""
    larger = [size for k in range(7, 32) for size in (2**k, 2 ** (k + 2) // 3)]
    return next(size for size in (12, 31, 63, *larger) if size >= names)


def _with_spare_dates(plan: Plan, layout: Layout) -> Plan:
    old, periods = plan.schedules, plan.slots.shape[1]
    count = next(count for count in _PERIODS if count >= periods)
    knots = len(layout.knots + layout.rate_knots + layout.basis_knots)
    spare, cuts = count - periods, count + knots + 8 - old.earned.shape[1]

    def more(x: np.ndarray, extra: int, mode: Any = "constant") -> np.ndarray:
        return np.pad(x, ((0, 0), (0, extra)), mode)

    schedules = Schedule(
        ends=more(old.ends, spare, "edge"),
        payments=more(old.payments, spare, "edge"),
        accruals=more(old.accruals, spare),
        grid=more(old.grid, cuts, "edge"),
        owners=np.pad(old.owners, ((0, 0), (0, cuts), (0, spare))),
        earned=more(old.earned, cuts),
        accrued=old.accrued,
        settlement=old.settlement,
    )
    times = np.pad(plan.times, (0, count - len(plan.times)), "edge")
    return plan._replace(schedules=schedules, times=times, slots=more(plan.slots, spare, "edge"))


def _lengthened(x: Any, size: int, filler: float) -> Any:
    return library_for(x).append(on_host(x), np.full(size - len(x), filler))
