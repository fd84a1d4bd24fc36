"""The few sizes that arrays are padded to, so that one compiled program serves many inputs."""

import itertools
import math

import numpy as np


def padded_dates(count: int) -> int:
    """A tenor of n years has 4n - 1 to 4n + 2 premium periods, and each size is some 4n + 2."""
    sizes = (6, 14, 22, 30, 42, 62)
    return next((size for size in sizes if size >= count), 40 * math.ceil((count - 2) / 40) + 2)


def padded_names(count: int, *, coarse: bool = False) -> int:
    """The `coarse` sizes are 12, 31, 63, 128, 170, 256, 341, 512 and so on, between which the exact
    engine's lattice stays the same. The others lie between those, at most a quarter apart."""
    larger = (size for k in range(7, 32) for size in (2**k, 2 ** (k + 2) // 3))
    most = next(size for size in itertools.chain((12, 31, 63), larger) if size >= count)
    step = 4 if count <= 12 else max(8, 2 ** (count.bit_length() - 3))
    return most if coarse else min(most, step * math.ceil(count / step))


def padded_trades(count: int, *, free: bool = False) -> int:
    """1, 2, 4, 5, 6, 8, 12, 16 and so on. The work of a Jacobian is in proportion to this, and an
    index has four to six tranches. Where a repeated trade is `free`, they are 8, 16 and so on."""
    step = 1 if count in (1, 5) else max(2 if count <= 8 else 4, 2 ** (count.bit_length() - 3))
    step = max(step, 8 * free)
    return step * math.ceil(count / step)


def filled(count: int, size: int) -> np.ndarray:
    """The item that each of `size` places holds. The spare ones repeat the `count` real ones."""
    return np.arange(size) % count
