"""The change in the log of a sum when some of its factors are left out, for many such groups.

The cliques of an elimination form trees. One pass up and one pass down give each clique what the
rest of its tree says of it. To leave a group out, only the cliques on the paths between its factors
are summed again: one clique for one observation, and a stretch of a chain for a stretch of them.

Dividing the beliefs by a factor would lose the states that it rules out. So a clique's product is
kept as a sum of logarithms beside a count of zeros, and a factor can be taken out of both.
"""

from typing import NamedTuple

import numpy as np
from numba import int64

from pymc_stein.marginal.discrete.elimination import Schedule, unpack
from pymc_stein.native.calls import hot, kernel, lean

_SUM, _ROUNDING, _ZEROS = range(3)
"""The columns of a product. What the sum lost to rounding is all that is left of the small
entries once a huge one is taken out."""


class Pieces(NamedTuple):
    """The inputs that are left out together and lie in one tree, in the order of their cliques."""

    start: np.ndarray
    group: np.ndarray
    input: np.ndarray
    clique: np.ndarray
    """For each of ``input``, the clique that it is multiplied into."""
    message_input: np.ndarray
    """For each clique, the input that its message is, or -1 for the root of a tree."""


@hot
def _multiply(
    s: Schedule, i: int, m: int, slots: np.ndarray, power: float, products: np.ndarray
) -> None:
    """Multiply a clique's product by one of its inputs, to the power of one or minus one."""
    given = slots[s.input_slot[m] :]
    places = s.maps[s.input_map[m] :]
    product = products[s.law_start[i] : s.law_start[i + 1]]
    for c in range(product.shape[0]):
        if given[places[c]] == -np.inf:
            product[c, _ZEROS] += power
            continue
        old = product[c, _SUM]
        term = power * given[places[c]]
        new = old + term
        kept = new - old  # Knuth's two-sum.
        product[c, _ROUNDING] += (old - (new - kept)) + (term - kept)
        product[c, _SUM] = new


@hot
def _log(products: np.ndarray, c: int) -> float:
    return -np.inf if products[c, _ZEROS] > 0 else products[c, _SUM] + products[c, _ROUNDING]


@hot
def _log_add(a: float, b: float) -> float:
    if a == -np.inf or b == -np.inf:
        return max(a, b)
    return max(a, b) + np.log1p(np.exp(-abs(a - b)))


@hot
def _scale(message: np.ndarray) -> float:
    """Take the largest entry out of a message, and return it."""
    top = -np.inf
    for j in range(message.size):
        top = max(top, message[j])
    if top > -np.inf:
        for j in range(message.size):
            message[j] -= top
    return top


@hot
def _send_up(s: Schedule, i: int, products: np.ndarray, slots: np.ndarray) -> float:
    """Sum a site out of its clique's product. Return the log of the message's scale."""
    size = int64(s.row_start[i + 1]) - int64(s.row_start[i])
    message = slots[s.message_start[i] : s.message_start[i + 1]]
    for j in range(message.size):
        first = int64(s.law_start[i]) + j * size
        top = -np.inf
        for c in range(first, first + size):
            top = max(top, _log(products, c))
        total = 0.0
        for c in range(first, first + size):
            total += np.exp(_log(products, c) - top)
        message[j] = top + np.log(total) if top > -np.inf else top
    return _scale(message)


@hot
def _parent(s: Schedule, i: int) -> int:
    return int64(s.separator[s.separator_start[i]])


@hot
def _copy(s: Schedule, i: int, source: np.ndarray, target: np.ndarray) -> None:
    for c in range(s.law_start[i], s.law_start[i + 1]):
        for column in range(3):
            target[c, column] = source[c, column]


@lean
def _pass_up(s: Schedule, slots: np.ndarray, products: np.ndarray, scales: np.ndarray) -> None:
    for i in range(scales.size):
        size = int64(s.row_start[i + 1]) - int64(s.row_start[i])
        product = products[s.law_start[i] : s.law_start[i + 1]]
        for c in range(product.shape[0]):
            own = slots[int64(s.row_start[i]) + c % size]
            product[c, _SUM] = 0.0 if own == -np.inf else own
            product[c, _ROUNDING] = 0.0
            product[c, _ZEROS] = 1.0 if own == -np.inf else 0.0
        for m in range(s.input_start[i], s.input_start[i + 1]):
            _multiply(s, i, int64(m), slots, 1.0, products)
        scales[i] = _send_up(s, i, products, slots)


@lean
def _pass_down(
    s: Schedule,
    message_input: np.ndarray,
    slots: np.ndarray,
    products: np.ndarray,
    scratch: np.ndarray,
    down: np.ndarray,
) -> None:
    """Fill in, at each message's slots, what the cliques above it say of its separator."""
    for i in range(message_input.size - 1, -1, -1):
        m = message_input[i]
        message = down[s.message_start[i] : s.message_start[i + 1]]
        for j in range(message.size):
            message[j] = 0.0 if m < 0 else -np.inf
        if m < 0:
            continue
        parent = _parent(s, i)
        _copy(s, parent, products, scratch)
        _multiply(s, parent, m, slots, -1.0, scratch)
        size = int64(s.row_start[parent + 1]) - int64(s.row_start[parent])
        first = int64(s.law_start[parent])
        above = down[s.message_start[parent] :]
        places = s.maps[s.input_map[m] :]
        for c in range(int64(s.law_start[parent + 1]) - first):
            weight = _log(scratch, first + c) + above[c // size]
            message[places[c]] = _log_add(message[places[c]], weight)
        _scale(message)


@hot
def _log_total(s: Schedule, i: int, up: np.ndarray, down: np.ndarray) -> float:
    total = -np.inf
    for k in range(s.message_start[i], s.message_start[i + 1]):
        total = _log_add(total, up[k] + down[k])
    return total


@kernel
def log_ratios(packed: np.ndarray, pieces: Pieces, tables: np.ndarray, out: np.ndarray) -> None:
    """Add to ``out``, as (row, group), the log of the sum less that of the sum without the group.

    Each row of ``tables`` begins with the entries. Every site of the schedule must have a clique.
    """
    s = unpack(packed)
    slots = np.empty(int64(s.message_start[-1]) + 1)
    down = np.empty(slots.size)
    new_slots = np.empty(slots.size)
    products = np.empty((int64(s.law_start[-1]), 3))
    new_products = np.empty((int64(s.law_start[-1]), 3))
    scales = np.empty(s.site.size)
    changed = np.zeros(s.site.size, dtype=np.bool_)
    for n in range(tables.shape[0]):
        for k in range(slots.size):
            slots[k] = 0.0
        for k in range(s.target.size):
            slots[s.target[k]] += tables[n, k] if tables[n, k] < np.inf else -np.inf
        _pass_up(s, slots, products, scales)
        _pass_down(s, pieces.message_input, slots, products, new_products, down)
        for p in range(pieces.group.size):
            waiting = 0
            for k in range(pieces.start[p], pieces.start[p + 1]):
                waiting += _change(s, pieces.clique[k], changed, products, new_products)
                _multiply(s, pieces.clique[k], pieces.input[k], slots, -1.0, new_products)
            ratio = 0.0
            i = pieces.clique[pieces.start[p]]
            while True:  # Up the tree, until the changes have met in one clique.
                ratio += scales[i] - _send_up(s, i, new_products, new_slots)
                changed[i] = False
                waiting -= 1
                if waiting == 0:
                    break
                parent = _parent(s, i)
                waiting += _change(s, parent, changed, products, new_products)
                _multiply(s, parent, pieces.message_input[i], slots, -1.0, new_products)
                _multiply(s, parent, pieces.message_input[i], new_slots, 1.0, new_products)
                while not changed[i]:
                    i += 1
            ratio += _log_total(s, i, slots, down) - _log_total(s, i, new_slots, down)
            out[n, pieces.group[p]] += ratio


@hot
def _change(
    s: Schedule, i: int, changed: np.ndarray, products: np.ndarray, new_products: np.ndarray
) -> int:
    """Give a clique a copy of its product to change. Return one, unless it has that already."""
    if changed[i]:
        return 0
    changed[i] = True
    _copy(s, i, products, new_products)
    return 1
