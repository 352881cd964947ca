"""The routines behind the ops that are not elementwise. Each is compiled when it is first needed.

All have the signature of a ``Routine``. Their data is a vector of integers.
"""

from typing import Any

import numpy as np
from numba import carray, types

from pymc_stein.graph.program.pointers import address_of, at, call_c, viewed
from pymc_stein.native.calls import HANDLE_SIZE, call_into, exported, hot

_DOUBLES = types.CPointer(types.float64)
_SIGNATURE = types.float64(types.CPointer(types.int64), _DOUBLES, _DOUBLES)

FORTRAN_ARGUMENTS = 13
"""As many as ``dgemm`` has. A routine with fewer ignores the rest, as any C function does."""


def _take(data: Any, inputs: Any, out: Any) -> float:
    """From a table and positions, the entries there. A position outside the table gives NaN."""
    size = data[0]
    for i in range(data[1]):
        position = inputs[size + i]
        out[i] = inputs[int(position)] if 0 <= position < size else np.nan
    return 0.0


def _scatter(data: Any, inputs: Any, out: Any) -> float:
    """From values and positions, a table of their sums, or of the last value at each position."""
    size = data[0]
    count = data[1]
    for k in range(size):
        out[k] = 0.0
    for i in range(count):
        position = inputs[count + i]
        if 0 <= position < size:
            k = int(position)
            out[k] = inputs[i] + out[k] if data[2] else inputs[i]
    return 0.0


def _running_sum(data: Any, inputs: Any, out: Any) -> float:
    total = 0.0
    for i in range(data[0]):
        total += inputs[i]
        out[i] = total
    return total


def _ordering(data: Any, inputs: Any, out: Any) -> float:
    """Write the order of the inputs, NaN last, by a merge sort. The outputs are twice as many."""
    count = data[0]
    merged = at(out, count)
    for i in range(count):
        out[i] = i
    width = 1
    while width < count:
        for start in range(0, count, 2 * width):
            left = start
            right = middle = min(start + width, count)
            stop = min(middle + width, count)
            for k in range(start, stop):
                from_left = right == stop
                if left < middle and right < stop:
                    later = inputs[int(out[right])]
                    from_left = inputs[int(out[left])] <= later or later != later
                merged[k] = out[left] if from_left else out[right]
                left += from_left
                right += not from_left
        for k in range(count):
            out[k] = merged[k]
        width *= 2
    return 0.0


@hot
def _argument(data: Any, k: int, inputs: Any, out: Any) -> int:
    base = data[4 + 2 * k]
    offset = data[5 + 2 * k]
    if base == 0:
        return offset
    return address_of(at(inputs if base == 1 else out, offset))


def _fortran(data: Any, x: Any, y: Any) -> float:
    """Call BLAS or LAPACK. If that reports a failure, all outputs are NaN.

    The data is the address; the start and length of the inputs to copy to the outputs first; and
    the number of outputs, of which the last is LAPACK's ``info``. Then each argument has a base
    (nothing, the inputs or the outputs) and an offset.
    """
    for i in range(data[2]):
        y[i] = x[data[1] + i]
    info = at(y, data[3] - 1)
    info[0] = 0.0
    arguments = (
        _argument(data, 0, x, y), _argument(data, 1, x, y), _argument(data, 2, x, y),
        _argument(data, 3, x, y), _argument(data, 4, x, y), _argument(data, 5, x, y),
        _argument(data, 6, x, y), _argument(data, 7, x, y), _argument(data, 8, x, y),
        _argument(data, 9, x, y), _argument(data, 10, x, y), _argument(data, 11, x, y),
        _argument(data, 12, x, y),
    )  # fmt: skip
    call_c(data[0], arguments)
    if viewed(info, np.int64)[0] != 0:
        for i in range(data[3]):
            y[i] = np.nan
    return 0.0


def _program(data: Any, inputs: Any, out: Any) -> float:
    """Run another program. The data is its handle, and the numbers of its inputs and outputs."""
    point = carray(inputs, data[HANDLE_SIZE])
    call_into(carray(data, HANDLE_SIZE), point, carray(out, data[HANDLE_SIZE + 1]), 0)
    return 0.0


take = exported(_take, _SIGNATURE)
scatter = exported(_scatter, _SIGNATURE)
running_sum = exported(_running_sum, _SIGNATURE)
ordering = exported(_ordering, _SIGNATURE)
fortran = exported(_fortran, _SIGNATURE)
program = exported(_program, _SIGNATURE)
