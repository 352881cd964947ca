"""The kernel that runs every program.

A program is two arrays: constants, and integers. The integers are a header, the steps, the indices
that some steps read, as 32 bits each, and the start and the length of each run of the point that is
read. A step is ``(code, count, out, a, b, c, extra)``.
An operand is a run of ``count`` numbers: from that place in the workspace or, if it is negative,
from its complement among the constants. Each call has its own workspace, so threads share nothing
that is written.
"""

import math
from typing import Any

import numpy as np

from pymc_stein.graph.program.elementary import exponentials, logarithms, one_at_a_time
from pymc_stein.graph.program.operations import Code
from pymc_stein.graph.program.pointers import at, call_c, start_of, viewed
from pymc_stein.native.calls import hot, kernel, lean, vectorised

HEADER = ("steps", "workspace", "input_size", "output_start", "output_size", "runs", "faults")
STEP_SIZE = 7
_HEADER_SIZE = len(HEADER)


@vectorised
def _dot(count: int, a: Any, b: Any) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@hot
def _arithmetic(code: int, count: int, out: Any, a: Any, b: Any, c: Any) -> None:
    if code == Code.ADD:
        for i in range(count):
            out[i] = a[i] + b[i]
    elif code == Code.SUBTRACT:
        for i in range(count):
            out[i] = a[i] - b[i]
    elif code == Code.MULTIPLY:
        for i in range(count):
            out[i] = a[i] * b[i]
    elif code == Code.SCALE:
        for i in range(count):
            product = a[i] * b[i]
            out[i] = 0.0 if a[i] == 0.0 else product
    elif code == Code.DIVIDE:
        for i in range(count):
            out[i] = a[i] / b[i]
    elif code == Code.NEGATIVE:
        for i in range(count):
            out[i] = -a[i]
    elif code == Code.SQUARE:
        for i in range(count):
            out[i] = a[i] * a[i]
    elif code == Code.SQRT:
        for i in range(count):
            out[i] = math.sqrt(a[i])
    elif code == Code.ABS:
        for i in range(count):
            out[i] = abs(a[i])
    elif code == Code.MAXIMUM:
        for i in range(count):
            x, y = a[i], b[i]
            out[i] = x if (x > y) | (x != x) else y
    elif code == Code.MINIMUM:
        for i in range(count):
            x, y = a[i], b[i]
            out[i] = x if (x < y) | (x != x) else y
    elif code == Code.LESS:
        for i in range(count):
            out[i] = 1.0 if a[i] < b[i] else 0.0
    elif code == Code.LESS_EQUAL:
        for i in range(count):
            out[i] = 1.0 if a[i] <= b[i] else 0.0
    elif code == Code.EQUAL:
        for i in range(count):
            out[i] = 1.0 if a[i] == b[i] else 0.0
    elif code == Code.WHERE:
        for i in range(count):
            x, y = b[i], c[i]
            out[i] = x if a[i] != 0.0 else y
    else:
        for i in range(count):
            x = a[i]
            out[i] = x if abs(x) < np.inf else 0.0


@lean
def _log1p(count: int, out: Any, a: Any, spare: Any) -> None:
    for i in range(count):
        spare[i] = 1.0 + a[i]
    logarithms(count, out, spare)
    for i in range(count):
        # What the sum lost to rounding, times the logarithm's slope. At -1 and infinity, nothing.
        lost = (a[i] - (spare[i] - 1.0)) / spare[i]
        out[i] += lost if lost == lost else 0.0


@hot
def _transcendental(code: int, count: int, out: Any, a: Any, b: Any, spare: Any) -> None:
    if code == Code.EXP:
        exponentials(count, out, a)
    elif code == Code.DECAY:
        for i in range(count):
            spare[i] = -abs(a[i])
        exponentials(count, out, spare)
    elif code == Code.LOG:
        logarithms(count, out, a)
    elif code == Code.LOG1P:
        _log1p(count, out, a, spare)
    elif code == Code.SIGMOID:
        for i in range(count):
            decay = b[i]
            out[i] = (1.0 if a[i] > 0.0 else decay) / (1.0 + decay)
    else:
        _log1p(count, out, b, spare)
        for i in range(count):
            x = a[i]
            out[i] += x if x > 0.0 else 0.0


@hot
def apply_elementwise(
    code: int, count: int, out: Any, operands: Any, address: int, spare: Any
) -> None:
    """Apply an operation to three runs of numbers, of which it may read fewer."""
    a, b, c = operands
    plain = np.int32(0)  # Cython's functions take a last argument, which they ignore.
    if code < Code.EXP:
        _arithmetic(code, count, out, a, b, c)
    elif code < Code.POWER:
        _transcendental(code, count, out, a, b, spare)
    else:
        for i in range(count):
            if code == Code.UNARY:
                out[i] = call_c(address, (a[i], plain))
            elif code == Code.BINARY:
                out[i] = call_c(address, (a[i], b[i], plain))
            elif code == Code.TERNARY:
                out[i] = call_c(address, (a[i], b[i], c[i], plain))
            else:
                out[i] = one_at_a_time(code, a[i], b[i])


@lean
def _execute(program: Any, constants: Any, work: Any, spare: Any) -> None:
    indices = viewed(at(program, _HEADER_SIZE + STEP_SIZE * program[0]), np.uint32)
    for number in range(program[0]):
        step = at(program, _HEADER_SIZE + STEP_SIZE * number)
        code = step[0]
        count = step[1]
        out = at(work, step[2])
        a = at(work, step[3]) if step[3] >= 0 else at(constants, ~step[3])
        b = at(work, step[4]) if step[4] >= 0 else at(constants, ~step[4])
        c = at(work, step[5]) if step[5] >= 0 else at(constants, ~step[5])
        extra = step[6]
        if code == Code.COPY:
            for i in range(count):
                out[i] = a[i]
        elif code == Code.FILL:
            value = a[0]
            for i in range(count):
                out[i] = value
        elif code == Code.GATHER:
            places = at(indices, extra)
            for i in range(count):
                out[i] = work[places[i]]
        elif code == Code.DOT:
            out[0] = _dot(count, a, b)
        elif code == Code.SPARSE_DOT:
            lengths = at(indices, extra)
            places = at(lengths, count)
            k = 0
            for i in range(count):
                total = 0.0
                stop = k + lengths[i]
                while k < stop:
                    total += a[k] * work[places[k]]
                    k += 1
                out[i] = total
        elif code == Code.CALL:
            # Here ``b`` holds the addresses of a routine and its data, and the lengths of a row.
            fields = viewed(b, np.int64)
            for i in range(count):
                row = at(out, i * fields[3])
                row[0] = call_c(fields[0], (fields[1], at(a, i * fields[2]), at(row, 1)))
        else:
            apply_elementwise(code, count, out, (a, b, c), extra, spare)


TILE = 512
"""The most elements in one step of arithmetic, so that its operands stay in the nearest cache."""


@kernel
def run(x: np.ndarray, constants: np.ndarray, program: np.ndarray) -> tuple[np.ndarray]:
    """Return a program's outputs at one point. This has the signature of a handle's function."""
    if x.size < program[2]:
        raise ValueError("The point has fewer elements than the program reads.")
    work = np.empty(program[1] + TILE)
    start = start_of(work)
    given = start_of(x)
    filled = 0
    for k in range(program.size - 2 * program[5], program.size, 2):
        source = at(given, program[k])
        target = at(start, filled)
        for i in range(program[k + 1]):
            target[i] = source[i]
        filled += program[k + 1]
    _execute(start_of(program), start_of(constants), start, at(start, program[1]))
    end = program[3] + program[4] - program[6]
    if program[6]:  # The outputs end with the counts of the two kinds of fault.
        if work[end] > 0.0:
            raise IndexError("An index that depends on the model's variables is out of bounds.")
        if work[end + 1] > 0.0:
            raise AssertionError("An assertion about the model's variables does not hold.")
    return (work[program[3] : end],)
