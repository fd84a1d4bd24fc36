"""Jobs that are too large to start, or long enough for a warning."""

import functools
import math
import os
import warnings

from diffcdo.checks import InputError, whole_number

_SPEED = 7e9  # operations a second, on one core
_LONG, _HOURS = 120, 2 * 3600  # seconds: worth a warning, and told in hours


def require_affordable(task: str, operations: float, memory: float, advice: str) -> None:
    """Refuses a task that needs more bytes than there are. A long one gets only a warning, since
    the estimate of its time knows nothing of the device."""
    seconds = operations / _SPEED
    if memory > machine_memory():
        raise InputError(
            f"{task} would need about {memory / 1e9:,.0f} GB, and this machine has "
            f"{machine_memory() / 1e9:,.0f}: {advice}"
        )
    if seconds > _LONG:
        time = f"{seconds / 3600:,.0f} hours" if seconds > _HOURS else f"{seconds / 60:.0f} minutes"
        warnings.warn(f"{task} will take about {time}: {advice}", stacklevel=2)


def affordable_paths(paths: int, width: int) -> int:
    """The number of paths of a sample that is returned whole, with so many numbers on each."""
    paths = whole_number("paths", paths, least=1)
    require_affordable(f"a sample of {paths:,} paths", 0, 8.0 * paths * width, "ask for fewer")
    return paths


@functools.cache
def machine_memory() -> float:
    """In bytes. It is infinite on a system that does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf
