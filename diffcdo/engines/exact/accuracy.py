"""How far the exact engine may be off where it splits losses between the points of a lattice.

Splitting blurs the pool's loss L by some s. An atom of mass m within s of the strike then moves
E[(L - K)+] by about s m. A smooth density f moves it only by f h^2 / 12, for points h apart.
"""

from typing import Any

import numpy as np

from diffcdo.engines.accuracy import PoolLosses
from diffcdo.engines.exact.lattice import lattice_spacing, share_a_unit
from diffcdo.engines.exact.random_amounts import notional_parts, strike_points

# Each split keeps the mean and the variance, so n of them blur by about n^(1/4) points. The factors
# are fitted, with a margin, to the sweep of `make studies-saddlepoint`.
_BLUR, _ERROR = 0.8, 0.2
_REACH = 4  # in standard deviations: of the loss, and of the window's transform


def splitting_error(pool: PoolLosses, stochastic: bool, fineness: int) -> float:
    """In the expected loss of the worst of the layers, as a fraction of that layer."""
    if not stochastic and share_a_unit(pool.losses[0], fineness):
        return 0.0
    p, names = pool.centred(), len(pool.weights)
    if stochastic:
        spacings = pool.strikes / (fineness * strike_points(names))
        splits = np.hypot(spacings, _between_parts(pool, fineness * notional_parts(names)))
    else:
        spacings = splits = np.full(len(p), lattice_spacing(pool.losses[0], fineness))
    blurs = _BLUR * splits * np.maximum(p.sum(1), 1) ** 0.25
    by_strike = zip(p, pool.strikes, blurs, strict=True)
    atoms, densities = np.transpose([_near_strike(pool.losses, *each) for each in by_strike])
    atoms = np.maximum(atoms, pool.comonotone_near(blurs))
    return pool.worst_layer(_ERROR * blurs * atoms + densities * spacings**2 / 12)


def _between_parts(pool: PoolLosses, parts: int) -> float:
    """The size of a first split, of each loss between so many even parts of its notional."""
    part = pool.weights / parts
    between = pool.losses / (part + (part == 0)) % 1
    return np.sqrt((4 * between * (1 - between) * part**2).max())


def _near_strike(losses: np.ndarray, p: np.ndarray, strike: float, blur: float) -> tuple[Any, Any]:
    """The mass of atoms within `blur` of the strike, and the density there, for independent names.

    Both are integrals of L's characteristic function. The first takes only frequencies near
    1 / blur, where a smooth density has none.
    """
    variance = p @ (losses**2).mean(0) - p**2 @ losses.mean(0) ** 2
    step = 2 * np.pi / (_REACH * (np.sqrt(variance) + blur) + 2 * losses.max())
    frequencies = np.arange(step / 2, _REACH / blur, step)
    waves = np.exp(1j * frequencies[:, None, None] * losses).mean(1)
    transform = (1 + p * (waves - 1)).prod(1) * np.exp(-1j * frequencies * strike)
    low = np.exp(-((frequencies * blur) ** 2) / 2)
    band = frequencies**2 * low
    return abs(band @ transform) / band.sum(), step / np.pi * abs(low @ transform.real)
