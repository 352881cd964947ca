"""A function of many sites, kept up to date as the sites move.

The function is a sum of *factors* and *wide terms*. A factor is a lookup in a table indexed by
the digits of a few sites. A wide term is a program of the sites and of *cuts*: vectors
that are themselves sums of factors, so that a move only shifts them.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from pymc_stein.native.calls import HANDLE_SIZE, call_into, hot, inner, kernel, lean, vectorised

# Columns of ``FactorState.site``. The last row closes the three ranges.
SIZE, WINDOWED, TIED, SHARES_STEP, SOURCE, LINKS, FEEDS, WIDES = range(8)
# Columns of ``FactorState.target``.
ROW, COLUMN, LENGTH = range(3)
# Columns of ``FactorState.wide``, after the handle. A quadratic term has address zero. From
# ``IN_FULL`` on is a second handle, or zero: the term from the sites, for where the first is NaN.
OUT_START, OUT_SIZE, CUT_START, CUT_SIZE, COEFFICIENTS, IN_FULL = range(
    HANDLE_SIZE, HANDLE_SIZE + 6
)
WIDE_SIZE = IN_FULL + HANDLE_SIZE
# Entries of ``FactorState.info``, after the handle of the function that fills the tables.
TABLES_START, FIRST_FEEDER, STALE, TRIED_SITE, TRIED_DIGIT, IS_DENSITY, INFO_SIZE = range(
    HANDLE_SIZE, HANDLE_SIZE + 7
)
NO_SITE = -1
_FORWARD = False
_UNDO = True

_SWAMPING = 1e6
"""A summand this large, and this much larger than what it leaves behind, takes digits with it."""


class FactorState(NamedTuple):
    """The arrays of one function of the sites. A site's value is ``origin + step * digit``."""

    site: np.ndarray
    digit: np.ndarray
    given: np.ndarray
    """Each site's origin, each site's step, and then the values of the other variables."""
    given_source: np.ndarray
    """Where in a point each of the other variables' values is."""
    link: np.ndarray
    """Rows (factor, stride): the factors of the sum, by site."""
    feed: np.ndarray
    """Rows (factor, stride): the factors that feed a cut, by site."""
    position: np.ndarray
    """Where in ``work`` each factor's current value is."""
    target: np.ndarray
    """Where each factor is added: an element of the result, or of a cut, or along a column."""
    wide: np.ndarray
    wide_link: np.ndarray
    wide_value: np.ndarray
    """The wide terms' current values, and then their values in the last trial."""
    work: np.ndarray
    """Site values, cuts and tables, as ``structure.workspace`` lays them out."""
    saved: np.ndarray
    """Site values and cuts, as they were before the trial under way."""
    info: np.ndarray


@hot
def _swamps(amount: float, result: float) -> bool:
    return not abs(amount) < _SWAMPING * max(abs(result), 1.0)


@vectorised
def _add_multiple(target: np.ndarray, column: np.ndarray, factor: float) -> bool:
    size = 0.0
    for r in range(target.size):
        target[r] += factor * column[r]
        size += abs(column[r])
    if abs(factor) * size < _SWAMPING:  # Nearly always, and then no second pass is needed.
        return False
    lost = False
    for r in range(target.size):
        lost |= _swamps(factor * column[r], target[r])
    return lost


@vectorised
def _quadratic(cut: np.ndarray, slope: np.ndarray, bend: np.ndarray, centre: np.ndarray) -> float:
    total = 0.0
    for r in range(cut.size):
        offset = cut[r] - centre[r]
        total += (slope[r] + 0.5 * bend[r] * (cut[r] + centre[r])) * offset
    return total


@vectorised
def _copy(target: np.ndarray, source: np.ndarray) -> None:
    for r in range(target.size):
        target[r] = source[r]


@hot
def _feed(s: FactorState, factor: int, amount: float) -> bool:
    """Add to a cut, and tell whether the amount was infinite or swamps what is left."""
    row = s.target[factor, ROW]
    column = s.target[factor, COLUMN]
    length = s.target[factor, LENGTH]
    if column < 0:
        s.work[row] += amount
        return _swamps(amount, s.work[row])
    cut = s.work[row : row + length]
    return amount != 0.0 and _add_multiple(cut, s.work[column : column + length], amount)


@hot
def _rebuild_cuts(s: FactorState) -> None:
    for k in range(s.digit.size, s.saved.size):
        s.work[k] = 0.0
    for factor in range(s.info[FIRST_FEEDER], s.position.size):
        _feed(s, factor, s.work[s.position[factor]])


@hot
def _relink(s: FactorState, i: int, digit: int) -> None:
    """Point the factors of the sum at a site's new digit."""
    shift = digit - s.digit[i]
    for k in range(uint64(s.site[i, LINKS]), uint64(s.site[i + 1, LINKS])):
        s.position[uint64(s.link[k, 0])] += shift * s.link[k, 1]
    s.digit[i] = digit


@hot
def site_value(s: FactorState, i: int, digit: int) -> float:
    """Return the value that a digit of a site stands for."""
    return s.given[i] + s.given[s.digit.size + i] * digit


@hot
def _shift(s: FactorState, i: int, old: int, new: int, undo: bool) -> None:
    """Move the cuts and the value of a site. Undoing restores them, so no rounding builds up."""
    s.work[i] = site_value(s, i, new)
    lost = False
    for k in range(s.site[i, FEEDS], s.site[i + 1, FEEDS]):
        factor = s.feed[k, 0]
        before = s.work[s.position[factor]]
        s.position[factor] += (new - old) * s.feed[k, 1]
        if undo:
            row, length = s.target[factor, ROW], s.target[factor, LENGTH]
            _copy(s.work[row : row + length], s.saved[row : row + length])
        else:
            lost |= _feed(s, factor, s.work[s.position[factor]] - before)
    if lost:  # An infinite or a huge summand cannot be subtracted out again.
        _rebuild_cuts(s)


@lean
def _call_wide(s: FactorState, term: np.ndarray, out: int) -> None:
    call_into(term, s.work, s.wide_value, out)
    if term[IN_FULL] != 0 and np.isnan(s.wide_value[out]):
        call_into(term[IN_FULL:], s.work, s.wide_value, out)


@lean
def _evaluate_wides(s: FactorState, i: int, j: int, offset: int) -> None:
    """Evaluate the terms of one site or two, in order, until one finds the state impossible."""
    k = s.site[i, WIDES]
    m = s.site[max(j, 0), WIDES]
    none = s.wide.shape[0]
    while True:
        of_i = s.wide_link[k] if k < s.site[i + 1, WIDES] else none
        of_j = s.wide_link[m] if j >= 0 and m < s.site[j + 1, WIDES] else none
        which = min(of_i, of_j)
        if which == none:
            return
        k = k + (of_i == which)
        m = m + (of_j == which)
        term = s.wide[which]
        out = offset + term[OUT_START]
        if term[0] != 0:
            _call_wide(s, term, out)
        else:
            start = term[CUT_START]
            size = term[CUT_SIZE]
            at = term[COEFFICIENTS]
            s.wide_value[out] = _quadratic(
                s.work[start : start + size],
                s.work[at : at + size],
                s.work[at + size : at + 2 * size],
                s.work[at + 2 * size : at + 3 * size],
            )
        if s.info[IS_DENSITY] and not np.isfinite(s.wide_value[out]):
            return


@hot
def has_wides(s: FactorState, i: int) -> bool:
    """Tell whether a wide term depends on a site."""
    return s.site[i + 1, WIDES] > s.site[i, WIDES]


@lean
def try_wides(s: FactorState, i: int, digit_i: int, j: int, digit_j: int) -> None:
    """Evaluate the wide terms as if site ``i``, and site ``j`` unless it is -1, had moved."""
    half = s.wide_value.size // 2
    _copy(s.wide_value[half:], s.wide_value[:half])
    _shift(s, i, s.digit[i], digit_i, _FORWARD)
    if j >= 0:
        _shift(s, j, s.digit[j], digit_j, _FORWARD)
    _evaluate_wides(s, i, j, half)
    if j >= 0:
        _shift(s, j, digit_j, s.digit[j], _UNDO)
    _shift(s, i, digit_i, s.digit[i], _UNDO)
    s.info[TRIED_SITE] = i if j < 0 else -1
    s.info[TRIED_DIGIT] = digit_i


@hot
def _wide_change(s: FactorState) -> float:
    half = s.wide_value.size // 2
    total = 0.0
    for k in range(half):
        if not np.isfinite(s.wide_value[half + k]):
            return -np.inf
        total += s.wide_value[half + k] - s.wide_value[k]
    return total


@hot
def _possible(change: float) -> float:
    return -np.inf if np.isnan(change) else change


@hot
def flip_change(s: FactorState, i: int, digit: int) -> float:
    """Return the change in a log density if one site moved; -inf if it would not be finite."""
    shift = digit - s.digit[i]
    change = new = 0.0
    # Unsigned indices spare Numba's test for negative ones, in the loop where a sweep's time goes.
    for k in range(uint64(s.site[i, LINKS]), uint64(s.site[i + 1, LINKS])):
        at = s.position[uint64(s.link[k, 0])]
        value = s.work[uint64(at + shift * s.link[k, 1])]
        new += value
        change += value - s.work[uint64(at)]
    if not np.isfinite(new):
        return -np.inf
    if has_wides(s, i):
        try_wides(s, i, digit, NO_SITE, NO_SITE)
        change += _wide_change(s)
    return _possible(change)


@hot
def pair_shift(s: FactorState, i: int, j: int, amount: int) -> int:
    """Return how many digits site ``i`` gains and site ``j`` loses, or zero if they cannot.

    An ``amount`` of zero asks for a swap, which transfers the difference of the two values.
    """
    shift = amount if amount else int(s.given[j] - s.given[i]) + s.digit[j] - s.digit[i]
    inside = 0 <= s.digit[i] + shift < s.site[i, SIZE] and 0 <= s.digit[j] - shift < s.site[j, SIZE]
    alike = s.given[s.digit.size + i] == s.given[s.digit.size + j]
    return shift if inside and alike and i != j else 0


@hot
def next_of_pair(
    s: FactorState, i: int, j: int, shift: int, k: int, m: int
) -> tuple[int, int, int, int]:
    """Merge the sorted links of two sites that move together, from links ``k`` and ``m`` on.

    Returns the next factor, how far its position moves, and the new ``k`` and ``m``.
    """
    of_i = s.link[k, 0] if k < s.site[i + 1, LINKS] else s.position.size
    of_j = s.link[m, 0] if m < s.site[j + 1, LINKS] else s.position.size
    factor = min(of_i, of_j)
    move = 0
    if of_i == factor:
        move += shift * s.link[k, 1]
        k += 1
    if of_j == factor:
        move -= shift * s.link[m, 1]
        m += 1
    return factor, move, k, m


@lean
def pair_change(s: FactorState, i: int, j: int, shift: int) -> float:
    """Return the change in a log density if site ``i`` took some digits from site ``j``."""
    k, m = s.site[i, LINKS], s.site[j, LINKS]
    change = new = 0.0
    while k < s.site[i + 1, LINKS] or m < s.site[j + 1, LINKS]:
        factor, move, k, m = next_of_pair(s, i, j, shift, k, m)
        at = s.position[factor]
        new += s.work[at + move]
        change += s.work[at + move] - s.work[at]
    if not np.isfinite(new):
        return -np.inf
    if has_wides(s, i) or has_wides(s, j):
        try_wides(s, i, s.digit[i] + shift, j, s.digit[j] - shift)
        change += _wide_change(s)
    return _possible(change)


@lean
def _commit_wides(s: FactorState, i: int, digit_i: int, j: int, digit_j: int) -> None:
    if j >= 0 or s.info[TRIED_SITE] != i or s.info[TRIED_DIGIT] != digit_i:
        try_wides(s, i, digit_i, j, digit_j)
    half = s.wide_value.size // 2
    _copy(s.wide_value[:half], s.wide_value[half:])
    s.info[TRIED_SITE] = -1
    for site, digit in ((i, digit_i), (j, digit_j)):
        if site >= 0:
            _shift(s, site, s.digit[site], digit, _FORWARD)
            for k in range(s.site[site, FEEDS], s.site[site + 1, FEEDS]):
                row, length = s.target[s.feed[k, 0], ROW], s.target[s.feed[k, 0], LENGTH]
                _copy(s.saved[row : row + length], s.work[row : row + length])


@hot
def flip(s: FactorState, i: int, digit: int) -> None:
    """Move one site."""
    if has_wides(s, i):
        _commit_wides(s, i, digit, NO_SITE, NO_SITE)
    _relink(s, i, digit)


@lean
def move_pair(s: FactorState, i: int, j: int, shift: int) -> None:
    """Give site ``i`` some of the digits of site ``j``."""
    digit_i = s.digit[i] + shift
    digit_j = s.digit[j] - shift
    if has_wides(s, i) or has_wides(s, j):
        _commit_wides(s, i, digit_i, j, digit_j)
    _relink(s, i, digit_i)
    _relink(s, j, digit_j)


@kernel
def load(s: FactorState, point: np.ndarray) -> bool:
    """Bring the state to a point, and tell whether any rate may have changed.

    A windowed site's origin and step must be set already.
    """
    n = s.digit.size
    given, site = s.given, s.site
    stale = s.info[STALE] != 0
    for k in range(s.given_source.size):
        value = point[s.given_source[k]]
        stale = stale or given[2 * n + k] != value
        given[2 * n + k] = value
    s.info[STALE] = 1  # until the tables are whole again
    if stale and s.info[0] != 0:
        call_into(s.info, given, s.work, s.info[TABLES_START])
    s.info[STALE] = 0
    s.info[TRIED_SITE] = -1
    return _load_sites(s, point, site, given) or stale


@lean
def _load_sites(s: FactorState, point: np.ndarray, site: np.ndarray, given: np.ndarray) -> bool:
    n = s.digit.size
    moved = False
    for i in range(n):
        value = point[site[i, SOURCE]]
        s.work[i] = value
        if value == given[i] + given[n + i] * s.digit[i]:
            continue
        place = np.rint((value - given[i]) / given[n + i])
        if not 0 <= place < site[i, SIZE]:
            raise ValueError("A discrete variable has a value outside its support.")
        for k in range(site[i, FEEDS], site[i + 1, FEEDS]):
            s.position[s.feed[k, 0]] += (int(place) - s.digit[i]) * s.feed[k, 1]
        _relink(s, i, int(place))
        moved = True
    if s.wide.shape[0] == 0:
        return moved
    _rebuild_cuts(s)
    _copy(s.saved, s.work)
    for which in range(s.wide.shape[0]):
        term = s.wide[which]
        if term[0] != 0:
            _call_wide(s, term, term[OUT_START])
        else:  # Measured from here, a quadratic term suffers no cancellation.
            start, size = term[CUT_START], term[CUT_SIZE]
            centre = term[COEFFICIENTS] + 2 * size
            _copy(s.work[centre : centre + size], s.work[start : start + size])
            s.wide_value[term[OUT_START]] = 0.0
    return True


@hot
def store(s: FactorState, point: np.ndarray) -> None:
    """Write the sites' values into a point, leaving those within rounding of it as they are."""
    n = s.digit.size
    for i in range(n):
        value = site_value(s, i, s.digit[i])
        if abs(value - point[s.site[i, SOURCE]]) > 0.5 * s.given[n + i]:
            point[s.site[i, SOURCE]] = value


@inner
def centre_windows(s: FactorState, point: np.ndarray, steps: np.ndarray) -> None:
    """Put each windowed site in the middle of its window of three values."""
    for i in range(s.digit.size):
        if s.site[i, WINDOWED]:
            s.given[i] = point[s.site[i, SOURCE]] - steps[i]
            s.given[s.digit.size + i] = steps[i]
            s.info[STALE] = 1
