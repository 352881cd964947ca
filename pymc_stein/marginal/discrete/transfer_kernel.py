"""Elimination along chains and trees of sites with many values, by products of matrices.

A step multiplies a site's vector by a *transfer matrix*, the product of the factors that tie it to
the next. Steps with the same factors share that matrix, and those that can run together make one
product. No clique's law is stored.

A number that would underflow is raised to a floor, so the sum can only be too large. The pass back
bounds by how much, and if that could show, the general kernel takes over.
"""

import numpy as np
from numba import carray, int64, types

from pymc_stein.marginal.discrete.elimination import (
    HEADER,
    Schedule,
    believe,
    draw_digit,
    draw_state,
    eliminate,
    first_linked,
    load_rows,
    sum_alone,
    unpack,
    workspace,
)
from pymc_stein.native.calls import call, exported, hot, inner, kernel, lean, vectorised
from pymc_stein.native.exponential import exponentiate
from pymc_stein.native.stream import uniform

_FLOOR = 1e-150
_LOG_FLOOR = np.log(_FLOOR)
_MOST_SENSITIVE = 1e100
"""With no greater slope of the log sum in a number, raising that adds a probability of 1e-50."""
FAINTEST = 1e-40
"""A belief below this may come of the floor, and is given as zero."""

_ALL_FACTORS = 0

FIRST, STOP, VECTORS, MATRIX, IS_NEW, COLUMNS = range(6)
"""A batch's row: its range in the order of the steps, where its vectors and its matrix are kept,
and whether no earlier batch has that matrix. A last row has the sizes of the two stores."""


@inner
def _batches(packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return what follows a packed schedule: the batches, and the order of the steps."""
    rest = packed[packed[HEADER - 1] :].astype(np.int64)
    end = 2 + rest[1] * COLUMNS
    return rest[2:end].reshape((rest[1], COLUMNS)), rest[end:]


@hot
def _shape(s: Schedule, i: int) -> tuple[int, int]:
    """Return the numbers of values of a linked site, and of the next."""
    r = first_linked(s) + i
    size = int64(s.row_start[r + 1]) - int64(s.row_start[r])
    return size, int64(s.message_start[i + 1]) - int64(s.message_start[i])


@hot
def _floored(x: float) -> float:
    return max(x, _FLOOR * (x > 0.0))


@lean
def _exponentiate_to_floor(logs: np.ndarray) -> None:
    for k in range(logs.size):
        logs[k] = max(logs[k], _LOG_FLOOR) if logs[k] > -np.inf else -np.inf
    exponentiate(logs)


@lean
def _fill_matrix(s: Schedule, i: int, slots: np.ndarray, matrix: np.ndarray) -> float:
    """Multiply a step's factors together, less the largest product, and return the log of that."""
    for c in range(matrix.size):
        matrix[c] = 0.0
    for m in range(s.input_start[i], s.input_start[i + 1]):
        if s.input_slot[m] < s.message_start[0]:
            given = slots[s.input_slot[m] :]
            places = s.maps[s.input_map[m] :]
            for c in range(matrix.size):
                matrix[c] += given[places[c]]
    top = -np.inf
    for c in range(matrix.size):
        top = max(top, matrix[c])
    for c in range(matrix.size):
        matrix[c] -= top
    _exponentiate_to_floor(matrix)
    return top


@vectorised
def _fill_vector(s: Schedule, i: int, slots: np.ndarray, vector: np.ndarray) -> tuple[float, float]:
    """Multiply a site's row by its messages, and scale it.

    Returns the log of what it was divided by, and the least that an error was divided by.
    """
    own = slots[s.row_start[first_linked(s) + i] :]
    for k in range(vector.size):
        vector[k] = own[k]
    logs = 0.0
    scale = 1.0
    for m in range(s.input_start[i], s.input_start[i + 1]):
        if s.input_slot[m] >= s.message_start[0]:
            message = slots[s.input_slot[m] :]
            total = 0.0
            for k in range(vector.size):
                vector[k] *= _floored(message[k])
                total += vector[k]
            inverse = 1.0 / total
            for k in range(vector.size):
                vector[k] = _floored(vector[k] * inverse)
            scale *= min(total, 1.0)
            logs += np.log(total)
    return logs, scale


@lean
def _add_beliefs(
    s: Schedule, i: int, slots: np.ndarray, matrix: np.ndarray, slope: np.ndarray
) -> None:
    """Add the probabilities of a matrix's entries to the slots of its factors."""
    for m in range(s.input_start[i], s.input_start[i + 1]):
        if s.input_slot[m] < s.message_start[0]:
            given = slots[s.input_slot[m] :]
            places = s.maps[s.input_map[m] :]
            for c in range(matrix.size):
                belief = matrix[c] * slope[c]
                given[places[c]] += belief if belief > FAINTEST else 0.0


@lean
def _add_own_beliefs(
    s: Schedule,
    i: int,
    slots: np.ndarray,
    matrix: np.ndarray,
    vector: np.ndarray,
    slopes: np.ndarray,
    watched: int,
) -> None:
    """Add the probabilities of one step's entries to its factors from the slot ``watched`` on."""
    size = vector.size
    for m in range(s.input_start[i], s.input_start[i + 1]):
        if watched <= s.input_slot[m] < s.message_start[0]:
            given = slots[s.input_slot[m] :]
            for j in range(slopes.size):
                if slopes[j] > 0.0:
                    row = matrix[j * size :]
                    places = s.maps[int64(s.input_map[m]) + j * size :]
                    for k in range(size):
                        belief = row[k] * slopes[j] * vector[k]
                        given[places[k]] += belief if belief > FAINTEST else 0.0


@inner
def _forward(
    s: Schedule,
    batches: np.ndarray,
    order: np.ndarray,
    slots: np.ndarray,
    vectors: np.ndarray,
    matrices: np.ndarray,
    scales: np.ndarray,
) -> float:
    """Send all messages, and return the log of the linked sites' sum."""
    logs = 0.0
    _exponentiate_to_floor(slots[s.row_start[first_linked(s)] : s.row_start[s.site.size]])
    for batch in batches[:-1]:
        steps = order[batch[FIRST] : batch[STOP]]
        size, width = _shape(s, steps[0])
        matrix = matrices[batch[MATRIX] + 1 : batch[MATRIX] + 1 + width * size]
        if batch[IS_NEW]:
            matrices[batch[MATRIX]] = _fill_matrix(s, steps[0], slots, matrix)
        logs += steps.size * matrices[batch[MATRIX]]
        own = vectors[batch[VECTORS] : batch[VECTORS] + steps.size * size].reshape((-1, size))
        for n, i in enumerate(steps):
            taken, scales[i] = _fill_vector(s, i, slots, own[n])
            logs += taken
        sent = np.dot(own, matrix.reshape((width, size)).T)
        for n, i in enumerate(steps):
            message = slots[s.message_start[i] :]
            for j in range(width):
                message[j] = sent[n, j]
            if s.separator_start[i] == s.separator_start[i + 1]:
                logs += np.log(message[0])
    return logs


@vectorised
def _fill_slopes(s: Schedule, i: int, slots: np.ndarray, slopes: np.ndarray) -> float:
    """Find the slopes of the log sum in a step's message, and return their sum."""
    message = slots[s.message_start[i] :]
    if s.separator_start[i] == s.separator_start[i + 1]:
        slopes[0] = 1.0 / message[0]
        return slopes[0]
    beliefs = slots[s.row_start[s.separator[s.separator_start[i]]] :]
    total = 0.0
    for j in range(slopes.size):
        slopes[j] = beliefs[j] / max(message[j], _FLOOR)
        total += slopes[j]
    return total


@inner
def _backward(
    s: Schedule,
    batches: np.ndarray,
    order: np.ndarray,
    slots: np.ndarray,
    vectors: np.ndarray,
    matrices: np.ndarray,
    scales: np.ndarray,
    watched: int,
) -> bool:
    """Put the beliefs in the sites' rows, and in those of the factors from the slot ``watched`` on.

    Tells whether the floor is harmless.
    """
    with_factors = watched == _ALL_FACTORS  # The steps of a batch then add theirs up at once.
    by_entry = np.zeros(matrices.size if with_factors else 0)
    for k in range(s.row_start[s.site.size], s.row_start[-1]):
        slots[k] = 0.0
    for b in range(len(batches) - 2, -1, -1):
        batch = batches[b]
        steps = order[batch[FIRST] : batch[STOP]]
        size, width = _shape(s, steps[0])
        start = batch[MATRIX] + 1
        matrix = matrices[start : start + width * size]
        own = vectors[batch[VECTORS] : batch[VECTORS] + steps.size * size].reshape((-1, size))
        slopes = np.empty((steps.size, width))
        for n, i in enumerate(steps):
            if not _fill_slopes(s, i, slots, slopes[n]) < _MOST_SENSITIVE * scales[i]:
                return False
        back = np.dot(slopes, matrix.reshape((width, size)))
        for n, i in enumerate(steps):
            row = slots[s.row_start[first_linked(s) + i] :]
            for k in range(size):
                belief = own[n, k] * back[n, k]
                row[k] = belief if belief > FAINTEST else 0.0
            if not with_factors:
                _add_own_beliefs(s, i, slots, matrix, own[n], slopes[n], watched)
        if with_factors:
            more = np.dot(slopes.T, own).ravel()
            total = by_entry[start:]
            for c in range(more.size):
                total[c] += more[c]
            if batch[IS_NEW]:
                _add_beliefs(s, steps[0], slots, matrix, total)
    return True


@inner
def _transfer(
    s: Schedule, batches: np.ndarray, order: np.ndarray, tables: np.ndarray, watched: int
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Return the log of the sum, or NaN if it is in doubt; the beliefs; and the two stores."""
    slots = np.empty(int64(s.message_start[-1]) + 1)
    vectors = np.empty(batches[-1, VECTORS])
    matrices = np.empty(batches[-1, MATRIX])
    scales = np.empty(order.size)
    total = load_rows(s, tables, slots)
    if not total > -np.inf:
        return -np.inf, slots, vectors, matrices
    total += _forward(s, batches, order, slots, vectors, matrices, scales)
    if not total > -np.inf:  # No zero comes of underflow.
        return -np.inf, slots, vectors, matrices
    if not _backward(s, batches, order, slots, vectors, matrices, scales, watched):
        return np.nan, slots, vectors, matrices
    slots[-1] = 0.0
    return total + sum_alone(s, slots), slots, vectors, matrices


@inner
def _believed(
    s: Schedule, batches: np.ndarray, order: np.ndarray, tables: np.ndarray, watched: int
) -> tuple[float, np.ndarray]:
    """Return the log of the sum, and the slots with their probabilities."""
    total, slots, _, _ = _transfer(s, batches, order, tables, watched)
    if np.isnan(total):
        slots, laws = workspace(s)
        total = eliminate(s, tables, slots, laws)
        believe(s, slots, laws)
    return total, slots


def _total_by_transfers(packed: int, tables: int, beliefs: int) -> float:
    end = int64(carray(packed, HEADER, np.uint32)[-1])
    words = carray(packed, end + int64(carray(packed, end + 1, np.uint32)[-1]), np.uint32)
    s = unpack(words)
    batches, order = _batches(words)
    entries = carray(tables, s.target.size, np.float64)
    total, slots = _believed(s, batches, order, entries, int64(_ALL_FACTORS))
    out = carray(beliefs, s.target.size, np.float64)
    for k in range(out.size):
        out[k] = slots[s.target[k]] if total > -np.inf else 0.0
    return total


total_and_beliefs = exported(_total_by_transfers, types.float64(*[types.voidptr] * 3))
"""As the general kernel of that name."""


@kernel
def beliefs_at(
    packed: np.ndarray,
    handle: np.ndarray,
    rows: np.ndarray,
    slot: np.ndarray,
    beliefs: np.ndarray,
    values: np.ndarray,
) -> None:
    """As the general kernel of that name."""
    s = unpack(packed)
    batches, order = _batches(packed)
    watched = int64(s.message_start[0])
    for e in range(slot.size):
        if slot[e] >= s.row_start[s.site.size]:
            watched = min(watched, slot[e])
    for n in range(rows.shape[0]):
        tables = np.ascontiguousarray(call(handle, rows[n]))
        total, slots = _believed(s, batches, order, tables, watched)
        known = 1.0 if total > -np.inf else np.nan
        for e in range(slot.size):
            beliefs[n, e] = known * (slots[slot[e]] if slot[e] >= 0 else 1.0)
        for e in range(values.shape[1]):
            values[n, e] = tables[s.target.size + e]


@lean
def _draw_back(
    s: Schedule,
    batches: np.ndarray,
    order: np.ndarray,
    slots: np.ndarray,
    vectors: np.ndarray,
    matrices: np.ndarray,
    stream: np.ndarray,
    digits: np.ndarray,
) -> None:
    first = first_linked(s)
    for b in range(len(batches) - 2, -1, -1):
        for n in range(batches[b, STOP] - batches[b, FIRST]):
            i = order[batches[b, FIRST] + n]
            size, _ = _shape(s, i)
            given = 0
            if s.separator_start[i] < s.separator_start[i + 1]:
                given = digits[s.site[s.separator[s.separator_start[i]]]]
            vector = vectors[batches[b, VECTORS] + n * size :]
            row = matrices[batches[b, MATRIX] + 1 + given * size :]
            law = slots[s.row_start[first + i] :]
            for k in range(size):
                law[k] = vector[k] * row[k]
            digits[s.site[first + i]] = draw_digit(law, size, uniform(stream))
    for r in range(first):
        size = int64(s.row_start[r + 1]) - int64(s.row_start[r])
        digits[s.site[r]] = draw_digit(slots[s.row_start[r] :], size, uniform(stream))


@kernel
def draw_states(
    packed: np.ndarray, handle: np.ndarray, rows: np.ndarray, stream: np.ndarray, digits: np.ndarray
) -> int:
    """As the general kernel of that name."""
    s = unpack(packed)
    batches, order = _batches(packed)
    for n in range(rows.shape[0]):
        tables = np.ascontiguousarray(call(handle, rows[n]))
        total, slots, vectors, matrices = _transfer(
            s, batches, order, tables, int64(s.message_start[0])
        )
        if total == -np.inf:
            return n
        if np.isnan(total):
            slots, laws = workspace(s)
            eliminate(s, tables, slots, laws)
            draw_state(s, slots, laws, stream, digits[n])
        else:
            _draw_back(s, batches, order, slots, vectors, matrices, stream, digits[n])
    return -1
