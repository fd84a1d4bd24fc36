"""How far the saddlepoint engine may be off, judged on the host.

The worst case is one scenario whose mean loss is at the strike, with nothing to average the error
away. The fewer names that it leaves in doubt, the greater the error.
"""

import functools

import numpy as np

from diffcdo.engines.accuracy import ByStrike, PoolLosses
from diffcdo.engines.saddlepoint.lattice import HARMONICS, best_unit, quantiles

# Of the series' own error, which is this times l (l / deviation)^3 for a large name's loss l. It is
# fitted, with a margin, to sweeps like that of `make studies-saddlepoint`.
_SERIES_ERROR = 5e-4
_TURNS = np.arange(32, 16 * 64) / 64  # the frequencies searched, in turns for each mean loss
_HARMONIC_ERROR, _HARMONIC_SLOPE = 0.01, 1.5
_NEAR_HARMONIC = 0.15  # a peak this near a whole multiple of the first frequency counts as one
# At an atom on the strike, and how far off one still counts, each in units of the largest loss.
_ATOM_ERROR, _ATOM_REACH = 0.01, 0.25


def estimated_error(pool: PoolLosses) -> float:
    """In the expected loss of the worst of the layers, as a fraction of that layer."""
    if not pool.strikes.size:
        return 0.0
    losses, p = pool.losses, pool.centred()
    alike, squares = pool.strikes / losses.mean(0).sum(), (losses**2).mean(0)
    # The variance over that of names with equal spreads, in steps, so that bumps reuse the work.
    doubt = p * (1 - p) @ squares / (alike * (1 - alike) * squares.sum())
    doubt = 2 ** np.minimum(np.ceil(2 * np.log2(doubt)) / 2, 0)
    series = _series_errors(losses.tobytes(), len(losses), tuple(pool.strikes), tuple(doubt))
    atoms = _ATOM_ERROR * losses.max() * pool.comonotone_near(_ATOM_REACH * losses.max())
    return pool.worst_layer(np.maximum(series, atoms))


@functools.lru_cache(maxsize=256)
def _series_errors(data: bytes, outcomes: int, *by_strike: tuple[float, ...]) -> ByStrike:
    """In E[(L - K)+]: that of the series, and that of the peaks in L's characteristic function."""
    losses, (strikes, doubt) = np.frombuffer(data).reshape(outcomes, -1), np.array(by_strike)
    p, squares = strikes / losses.mean(0).sum(), (losses**2).mean(0).sum()
    deviation = np.sqrt(doubt * squares * p * (1 - p))
    large = ((losses**8).mean(0).sum() / squares) ** (1 / 6)
    series = _SERIES_ERROR * large * (large / deviation) ** 3

    sample, unit = quantiles(losses.ravel(), 256), best_unit(losses.ravel())
    defaults = (doubt * strikes * (1 - p) / sample.mean())[:, None]

    def heights(frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What a peak at each frequency adds for a density of 1; and 1 - psi there."""
        loose = 1 - np.cos(np.outer(frequencies, sample)).mean(1)
        return 2 * np.exp(-defaults * loose[None]) / frequencies[None] ** 2, loose

    # In the lattice term, each harmonic's relative error is about 0.01 + 1.5 (1 - psi).
    own, loose = heights(2 * np.pi * HARMONICS / unit)
    # It also fades as if every default were in doubt, though a certain one blurs nothing.
    faded = -np.expm1(-defaults * (1 / doubt[:, None] - 1) * loose[None])
    missed = (own * np.minimum(_HARMONIC_ERROR + _HARMONIC_SLOPE * loose + faded, 1)).sum(1)
    # It has the higher multiples only while all losses are whole, and other peaks not at all.
    frequencies = 2 * np.pi * _TURNS / sample.mean()
    others, slack = heights(frequencies)
    peaks = np.r_[False, (slack[1:-1] < slack[:-2]) & (slack[1:-1] <= slack[2:]), False]
    multiple = frequencies * unit / (2 * np.pi)
    near = np.abs(multiple - multiple.round()) < _NEAR_HARMONIC
    broken = -np.expm1(-defaults * loose.mean())
    shares = np.where(near[None], (multiple > len(HARMONICS) + 0.5)[None] * broken, 1)
    missed += (others * shares)[:, peaks].sum(1) + broken[:, 0] * (sample.mean() / 16) ** 2 / 12
    return series + missed / (np.sqrt(2 * np.pi) * deviation)
