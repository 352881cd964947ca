"""The law of some levels from the flows between them, by weighted least squares in logs.

This is (1.10) to (1.13) of Stein, Diaconis, Holmes and Reinert (2004). Errors are by the delta
method: each batch of draws has an *influence* on each log probability, and these sum to zero.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
import scipy.special

from pymc_stein.numerics.diagnostics import RARE

_INCOMPLETE = 0.05
"""The prior odds that most of a seldom visited level is out of the ratios' sight."""
_LIGHT = 0.2
"""A move that is accepted less often than this leads to a rarer state."""
_PROBES = 32
_MOST_HIDDEN = 1e3


@dataclass
class LogLaw:
    """Log probabilities, with their influences as (level, batch)."""

    log: np.ndarray
    influence: np.ndarray

    def __add__(self, other: "LogLaw") -> "LogLaw":
        return LogLaw(self.log + other.log, self.influence + other.influence)

    def __sub__(self, other: "LogLaw") -> "LogLaw":
        return LogLaw(self.log - other.log, self.influence - other.influence)

    def totals(self, part: np.ndarray) -> "LogLaw":
        """Return, for each level, the log of the total of the part that it is in."""
        log = group_logsumexp(self.log, part, part.max() + 1)[part]
        with np.errstate(invalid="ignore"):
            shares = np.nan_to_num(np.exp(self.log - log))
        adder = scipy.sparse.csr_array((shares, (part, np.arange(part.size))))
        return LogLaw(log, (adder @ self.influence)[part])

    def normalised(self) -> "LogLaw":
        """Return the law with a total of one."""
        return self - self.totals(np.zeros(self.log.size, dtype=int))


def group_logsumexp(logs: np.ndarray, group: np.ndarray, count: int) -> np.ndarray:
    """Return the log of each group's sum of exponentials."""
    top = np.full(count, -np.inf)
    np.maximum.at(top, group, logs)
    top[top == -np.inf] = 0.0
    with np.errstate(divide="ignore"):
        return top + np.log(np.bincount(group, np.exp(logs - top[group]), count))


class Visits:
    """Which level each draw is at, and each draw's share of its level's weight.

    ``missable`` is about the share of each level that its draws can have missed.
    """

    def __init__(self, level: np.ndarray, log_weight: np.ndarray, batch: np.ndarray) -> None:
        self.level = level
        self.batch = batch
        self.count = int(level.max()) + 1
        log_mass = group_logsumexp(log_weight, level, self.count)
        with np.errstate(invalid="ignore"):
            self.share = np.nan_to_num(np.exp(log_weight - log_mass[level]))
        self.by_batch = scipy.sparse.csr_array((self.share, (level, batch)))
        self.histogram = LogLaw(log_mass, self.by_batch.toarray()).normalised()
        # Draws that stay at a level may be one state, so each stay counts once.
        starts = np.flatnonzero(np.diff(level, prepend=-1) | np.diff(batch, prepend=-1))
        stays = np.add.reduceat(self.share, starts)
        self.missable = np.bincount(level[starts], stays**2, self.count)


@dataclass
class Reconciled:
    """The solution, and what it was made from."""

    law: LogLaw
    part: np.ndarray
    """Levels with the same label are joined by flows in both directions."""
    source: np.ndarray
    destination: np.ndarray
    chance: np.ndarray
    """The estimate of each transition's probability."""
    leaving: np.ndarray
    """Each level's chance to be left, for a visited level or not."""
    doubt: np.ndarray
    """The variance in each log probability that the influences cannot show."""
    stays: np.ndarray
    """About how many separate visits each level had."""


def reconcile(
    visits: Visits,
    draw: np.ndarray,
    destination: np.ndarray,
    rate: np.ndarray,
    sure: float = 0.0,
) -> Reconciled:
    """Solve for the levels' law. A move has a draw, a rate, and a new level (-1 if unseen).

    ``sure`` is the rate of a flip that is certain to be accepted.
    """
    count = visits.count
    share = visits.share
    level = visits.level
    leaving = np.bincount(level[draw], share[draw] * rate, count)
    escaping = np.bincount(level[draw], share[draw] * rate * (destination < 0), count)
    kept = (destination >= 0) & (share[draw] * rate > 1e-290)
    keys, edge = np.unique(level[draw[kept]] * count + destination[kept], return_inverse=True)
    source, target = np.divmod(keys, count)
    shape = (keys.size, share.size)
    flows = scipy.sparse.csr_array(
        (share[draw[kept]] * rate[kept], (edge, draw[kept])), shape=shape
    )
    chance = flows.sum(axis=1)
    flows = scipy.sparse.diags_array(1 / chance) @ flows

    # The variance of each log chance, were the draws independent. Few draws cannot show theirs.
    crowding = np.bincount(level, share**2, count)
    variance = np.maximum(
        flows.multiply(flows).sum(axis=1) - 2 * flows @ share + crowding[source], 0
    )
    known = crowding[source] < 0.1
    typical = (
        max(np.median(variance[known] / crowding[source[known]]), 1e-12) if known.any() else 1.0
    )
    variance += crowding[source] * (0.01 * typical + max(typical, 0.1) * crowding[source])

    back = np.minimum(np.searchsorted(keys, target * count + source), keys.size - 1)
    forth = np.flatnonzero((source < target) & (keys[back] == target * count + source))
    back = back[forth]
    pairs = np.arange(forth.size)
    light = np.bincount(edge, (share[draw] * rate * (rate < _LIGHT * sure))[kept], keys.size)
    hidden = np.zeros(keys.size)
    log_mass = visits.histogram.log
    for out, home in ((forth, back), (back, forth)):
        odds = np.exp(np.minimum(log_mass[target[out]] - log_mass[source[out]], 500.0))
        hidden[out] = _hidden_flow(
            chance[out], light[home] * odds, visits.missable[source[out]], sure
        )
    variance += hidden**2
    precision = scipy.sparse.diags_array(1 / (variance[forth] + variance[back]))
    incidence = _signs(pairs, target[forth], source[forth], count)
    gather = incidence.T @ precision @ _signs(pairs, forth, back, keys.size)
    laplacian = scipy.sparse.csc_array(incidence.T @ precision @ incidence)
    _, part = scipy.sparse.csgraph.connected_components(laplacian, directed=False)

    # A level that few batches have visited has influences that are too small, by Bessel's factor.
    lumps = visits.by_batch.multiply(visits.by_batch).sum(axis=1)
    bessel = scipy.sparse.diags_array(1 / np.sqrt(np.maximum(1 - lumps[source], 0.25)))
    batches = scipy.sparse.csr_array((np.ones(share.size), (np.arange(share.size), visits.batch)))
    origins = scipy.sparse.csr_array(
        (np.ones(keys.size), (np.arange(keys.size), source)), shape=(keys.size, count)
    )
    influence = gather @ bessel @ flows @ batches - gather @ bessel @ origins @ visits.by_batch
    solved = _solve(
        laplacian, part, np.column_stack([gather @ np.log(chance), influence.toarray()])
    )
    within = LogLaw(solved[:, 0], solved[:, 1:])
    law = within - within.totals(part) + visits.histogram.totals(part)

    unseen = np.exp(law.log) @ (escaping / np.maximum(leaving, 1e-300))
    # A level's few draws can all miss a part of it that behaves otherwise.
    missed = min(typical, 1.0) * lumps**3 + visits.missable**2 * np.minimum(
        30 * visits.missable, 1.0
    )
    doubt = unseen**2 + missed * (1 - np.exp(law.log)) ** 2
    if hidden.any():  # Random signs carry each edge's doubt to the levels, in a few solves.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (keys.size, _PROBES))
        probes = LogLaw(within.log, _solve(laplacian, part, gather @ (hidden[:, None] * signs)))
        doubt += np.mean((probes - probes.totals(part)).influence ** 2, axis=1)
    return Reconciled(
        law, part, source, target, chance, leaving, doubt, 1 / np.maximum(visits.missable, 1e-300)
    )


def _hidden_flow(
    chance: np.ndarray, arriving: np.ndarray, missed: np.ndarray, sure: float
) -> np.ndarray:
    """Return by what share of itself each transition's chance may be too low.

    Across a bottleneck, most of the flow starts from rare states that are sure to move. The draws
    can have ``missed`` that share of a level. But such states are entered by light moves from the
    other side, so they carry no more than what is ``arriving`` by those.
    """
    unseen = np.minimum(missed * np.maximum(sure - chance, 0.0), arriving)
    return np.minimum(unseen / chance, _MOST_HIDDEN)


def shortfall(log: np.ndarray, histogram: np.ndarray, stays: np.ndarray) -> np.ndarray:
    """Return the relative error of levels that were visited more often than their estimate allows.

    The ratios give a seldom visited level the mass of the states near those drawn. If it has
    others, only its frequency shows that. Poisson's likelihood weighs the two accounts.
    """
    with np.errstate(invalid="ignore"):
        excess = np.clip(np.nan_to_num(histogram - log), 0.0, 200.0) * (stays < RARE)
    likelihood = np.exp(-stays * (excess + np.expm1(-excess)))
    return np.expm1(excess) * np.sqrt(_INCOMPLETE / (_INCOMPLETE + likelihood))


def _signs(
    rows: np.ndarray, plus: np.ndarray, minus: np.ndarray, width: int
) -> scipy.sparse.csr_array:
    entries = np.repeat([1.0, -1.0], rows.size)
    places = (np.tile(rows, 2), np.concatenate([plus, minus]))
    return scipy.sparse.csr_array((entries, places), shape=(rows.size, width))


def _solve(laplacian: scipy.sparse.csc_array, part: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Solve with the best connected level of each part held at zero."""
    order = np.lexsort((-laplacian.diagonal(), part))
    free = np.sort(order[np.diff(part[order], prepend=-1) == 0])
    result = np.zeros_like(sides)
    if free.size:
        system = scipy.sparse.csc_array(laplacian[free][:, free])
        result[free] = scipy.sparse.linalg.splu(system, permc_spec="MMD_AT_PLUS_A").solve(
            sides[free]
        )
    return result
