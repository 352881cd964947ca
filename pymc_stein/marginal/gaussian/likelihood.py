"""What a Gaussian block says at each of some draws: its likelihood, its odds and its laws."""

import numpy as np

from pymc_stein.marginal.gaussian.cholesky import (
    CENTRE,
    COMMON,
    COUNT,
    SCALE,
    SD,
    SHIFT,
    Gaussian,
    allows,
    dot,
    entry,
    load_block,
    set_site,
    solve_back,
    solve_forward,
    subtract,
)
from pymc_stein.native.calls import call_into, inner, kernel, lean


@lean
def _posterior(g: Gaussian, first: int, mean: np.ndarray, variance: np.ndarray) -> None:
    """Fill in the moments of the standardised effects, from one place in the factor on."""
    count = g.info[COUNT]
    for a in range(first, count):
        mean[a] = g.solved[a]
        for b in range(a, count):
            g.cross[b] = 1.0 if b == a else 0.0
        solve_forward(g, a, g.cross)
        variance[a] = dot(g.cross[a:count], g.cross[a:count])
    solve_back(g, first, mean)


@lean
def _record_laws(g: Gaussian, site: int, moments: np.ndarray, laws: np.ndarray) -> None:
    digit = g.digit[site]
    first = g.info[COUNT]
    for j in range(g.start[site], g.start[site + 1]):
        first = min(first, g.place[j]) if g.place[j] >= 0 else first
    _posterior(g, first, moments[0], moments[1])
    for j in range(g.start[site], g.start[site + 1]):
        a = g.place[j]
        scale = entry(g, SCALE, digit, j)
        laws[0, digit, j] = entry(g, CENTRE, digit, j) + (scale * moments[0, a] if a >= 0 else 0.0)
        laws[1, digit, j] = scale * (np.sqrt(moments[1, a]) if a >= 0 else 1.0)


@inner
def _derivatives(g: Gaussian, moments: np.ndarray, out: np.ndarray) -> None:
    """Fill in the log likelihood's derivative in each entry of the tables (Fisher's identity)."""
    count = g.info[COUNT]
    rows = g.residual.size
    columns = g.place.size
    _posterior(g, 0, moments[0], moments[1])
    fitted, spread = np.zeros(rows), np.zeros(rows)
    solved = np.empty((count, rows))
    for a in range(count):
        subtract(fitted, g.design[g.inside[a]], -g.sd[a] * moments[0, a])
        for r in range(rows):
            solved[a, r] = g.sd[a] * g.design[g.inside[a], r]
        for b in range(a):
            subtract(solved[a], solved[b], g.factor[b, a])
        for r in range(rows):
            solved[a, r] /= g.factor[a, a]
            spread[r] += solved[a, r] ** 2
    of_residual, of_precision = out[out.size - 2 * rows : out.size - rows], out[out.size - rows :]
    for r in range(rows):
        precision = g.level[COMMON] * g.weights[r]
        of_residual[r] = precision * fitted[r] - g.residual[r]
        of_precision[r] = 0.5 * (1 / precision - (of_residual[r] / precision) ** 2 - spread[r])
    for site in range(g.digit.size):
        for j in range(g.start[site], g.start[site + 1]):
            a = g.place[j]
            at = g.digit[site] * columns + j
            out[2 * SHIFT * columns + at] = -dot(g.design[j], of_residual)
            if a >= 0:
                out[2 * SD * columns + at] = (moments[0, a] ** 2 + moments[1, a] - 1) / g.sd[a]


@kernel
def marginals_at(
    g: Gaussian,
    handle: np.ndarray,
    points: np.ndarray,
    derivatives: np.ndarray,
    odds: np.ndarray,
    laws: np.ndarray,
) -> np.ndarray:
    """Return the log density at each point, and fill in whichever of three arrays have rows.

    ``odds`` gets each site's log likelihood ratio for its second digit. ``laws`` needs those, and
    gets each coefficient's mean and sd under both digits of its site, as (point, 2, digit, column).
    """
    logp, moments = np.empty(points.shape[0]), np.empty((2, g.inside.size))
    for n in range(points.shape[0]):
        call_into(handle, points[n], g.entries, 0)
        logp[n] = g.entries[0] + load_block(g, points[n])
        if not np.isfinite(logp[n]):
            continue
        if derivatives.shape[0]:
            _derivatives(g, moments, derivatives[n])
        if laws.shape[0]:
            _record_laws(g, g.source.size, moments, laws[n])
        for site in range(g.source.size if odds.shape[0] else 0):
            digit = g.digit[site]
            change = -np.inf
            if allows(g, site, 1 - digit):
                change = set_site(g, site, 1 - digit)
                if laws.shape[0]:
                    _record_laws(g, site, moments, laws[n])
                set_site(g, site, digit)
            if laws.shape[0]:
                _record_laws(g, site, moments, laws[n])
            odds[n, site] = -change if digit else change
    return logp
