"""How much of a skewed series' mean lies beyond the draws, where no residual can show it."""

import numpy as np
import scipy.special

_RUNGS = np.array([1.0, 1.75, 2.5])
"""Normal scores, equally spaced, of the quantiles from which a tail is read."""
_BEYOND = np.arange(0.125, 6.0, 0.25)
_MARGIN = 1.25
"""Thousands of draws give a tail's growth to a tenth, and too low a one hides most of the mean."""
_CELLS = 2_000_000


def unreached(series: np.ndarray, draws: float, span: np.ndarray) -> np.ndarray:
    """Return, for each column, the error to allow for the values that so many draws do not reach.

    The chance of a rare class is close to lognormal, and its mean can rest on draws that have not
    been made. Each tail is continued as a shifted lognormal, until it has moved by ``span``.
    Quadratic controls follow all of that but a share of about the cube of its sd of logs.
    """
    count = series.shape[1]
    step = max(_CELLS // len(series), 1)
    ranks = np.rint(scipy.special.ndtr(_RUNGS) * (len(series) - 1)).astype(int)
    rungs = np.empty((count, 6))
    for k in range(0, count, step):
        ordered = np.sort(np.ascontiguousarray(series[:, k : k + step].T), axis=1)
        rungs[k : k + step] = np.hstack([ordered[:, ranks], -ordered[:, -1 - ranks]])
    z = -scipy.special.ndtri(1 / max(draws, 200.0)) + _BEYOND
    mass = np.exp(-z * z / 2) / np.sqrt(2 * np.pi) * (_BEYOND[1] - _BEYOND[0])
    gaps = np.diff(rungs.reshape(count, 2, 3), axis=2)
    spacing = _RUNGS[1] - _RUNGS[0]
    with np.errstate(all="ignore"):
        # A gap that rounding has closed would make any tail seem to explode.
        inner = np.maximum(gaps[..., 0], 1e-15 * np.abs(rungs[:, [1, 4]]) + 1e-300)
        s = np.clip(_MARGIN * np.log(gaps[..., 1] / inner) / spacing, 1e-3, 100.0)[..., None]
        size = gaps[..., 1:] / -np.expm1(-s * spacing) * np.exp(s * (z - _RUNGS[2]))
        tails = np.minimum(size, np.reshape(span, (-1, 1, 1))) * np.minimum(s**3, 1.0)
    return np.nan_to_num(tails @ mass).max(axis=1)
