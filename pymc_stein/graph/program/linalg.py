"""Dense linear algebra on stacks of matrices of cells, by SciPy's BLAS and LAPACK.

The pull-backs are those of Giles (2008), *Collected matrix derivative results*, and of Murray
(2016), *Differentiation of the Cholesky decomposition*.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba.extending import get_cython_function_address

from pymc_stein.graph.program import routines
from pymc_stein.graph.program.cells import ONE, Cells, constant, distinct, is_slot, numbers
from pymc_stein.graph.program.operations import Code, Routine
from pymc_stein.graph.program.reductions import fold, total
from pymc_stein.graph.program.tape import Tape

_FEW_PRODUCTS = 128
"""A product of matrices that takes no more multiplications than this is written out."""

_SPARSE = 0.1
"""A known matrix with a smaller share of entries other than zero is read by index."""

_BLAS = {"dgemm", "dgemv", "dtrsm"}


class _Place(NamedTuple):
    """An argument that lies among a routine's inputs (base 1) or its outputs (base 2)."""

    base: int
    offset: int = 0


_IN = _Place(1)
_OUT = _Place(2)
_INFO = _Place(2, -1)


def _by_columns(stack: Cells) -> Cells:
    return stack.mT.reshape(-1, stack.shape[-2] * stack.shape[-1])


def _fortran(
    tape: Tape,
    name: str,
    arguments: Sequence[Any],
    inputs: Sequence[Cells],
    shape: tuple[int, int],
    pull_back: Callable[[Cells, Cells], Sequence[Cells]],
    overwritten: int = 0,
    room: int = 0,
    written_out: Callable[[], Cells] | None = None,
) -> Cells:
    """Call a routine for each place in some stacks of matrices, which are laid end to end.

    Its outputs start as a copy of the last ``overwritten`` inputs. The result is the matrix of the
    given shape with which they begin, and ``room`` more are for the routine's own use.
    ``written_out`` gives the same matrices by plain arithmetic.
    """
    rows = np.concatenate([_by_columns(stack) for stack in inputs], axis=1)
    size = shape[0] * shape[1]
    batch = inputs[0].shape[:-2]
    library = "scipy.linalg.cython_blas" if name in _BLAS else "scipy.linalg.cython_lapack"
    data = [get_cython_function_address(library, name), rows.shape[1] - overwritten, overwritten]
    data.append(size + room + 1)
    kept = []
    for argument in arguments:
        if isinstance(argument, _Place):
            data += [argument.base, size + room if argument == _INFO else argument.offset]
        else:
            kept.append(_by_reference(argument))
            data += [0, kept[-1].ctypes.data]
    data += [0, 0] * (routines.FORTRAN_ARGUMENTS - len(arguments))

    def matrices(results: Cells) -> Cells:
        return results[:, 1 : 1 + size].reshape(*batch, shape[1], shape[0]).mT

    def pull_back_rows(results: Cells, weights: Cells) -> Cells:
        parts = pull_back(matrices(results), matrices(weights))
        return np.concatenate([_by_columns(part) for part in parts], axis=1)

    def written_rows() -> Cells:
        assert written_out is not None
        return np.pad(_by_columns(written_out()), ((0, 0), (1, room + 1)))

    routine = Routine(name, routines.fortran().address, np.array(data, dtype=np.int64), kept)
    plain = written_out and written_rows
    return matrices(tape.call(routine, rows, size + room + 1, pull_back_rows, plain))


def _by_reference(argument: Any) -> np.ndarray:
    if isinstance(argument, str):
        return np.array(ord(argument), dtype=np.uint8)
    return np.array(argument, dtype=np.intc) if isinstance(argument, int) else np.asarray(argument)


def _is_single(stack: Cells) -> bool:
    return all(length == 1 for length in stack.shape[:-2])


def _side_by_side(function: Callable[[Cells, Cells], Cells], a: Cells, b: Cells) -> Cells:
    """Apply one matrix to a stack of others, as if they were the columns of one."""
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    result = function(a.reshape(a.shape[-2:]), np.moveaxis(b, -2, 0).reshape(b.shape[-2], -1))
    return np.moveaxis(result.reshape(-1, *batch, b.shape[-1]), 0, -2)


def _broadcast(a: Cells, b: Cells) -> list[Cells]:
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    return [np.broadcast_to(stack, batch + stack.shape[-2:]) for stack in (a, b)]


def _lower(stack: Cells) -> Cells:
    return np.where(np.tri(stack.shape[-1], dtype=bool), stack, 0)


def _diagonal(stack: Cells) -> Cells:
    return np.diagonal(stack, axis1=-2, axis2=-1)


def matmul(tape: Tape, a: Cells, b: Cells) -> Cells:
    """Return the products of two stacks of matrices."""
    m, k = a.shape[-2:]
    n = b.shape[-1]
    if b.shape[-2] != k:
        raise ValueError(f"Matrices of the shapes {a.shape} and {b.shape} cannot be multiplied.")
    if a.size and b.size:
        if _is_single(a) and not is_slot(a).any():
            return _side_by_side(lambda a, b: _known_times(tape, a, b), a, b)
        if _is_single(b) and not is_slot(b).any():
            return matmul(tape, b.mT, a.mT).mT
    if m * n * k <= _FEW_PRODUCTS or m * n == 1 or k == 1:
        return _written_product(tape, a, b)
    if _is_single(a) and max(a.ndim, b.ndim) > 2:
        return _side_by_side(lambda a, b: matmul(tape, a, b), a, b)
    a, b = _broadcast(a, b)
    second = _Place(1, m * k)
    if n == 1:
        name = "dgemv"
        arguments = ["N", m, k, 1.0, _IN, m, second, 1, 0.0, _OUT, 1]
    else:
        name = "dgemm"
        arguments = ["N", "N", m, n, k, 1.0, _IN, m, second, k, 0.0, _OUT, m]

    def pull_back(product: Cells, weights: Cells) -> list[Cells]:
        return [matmul(tape, weights, b.mT), matmul(tape, a.mT, weights)]

    plain = partial(_written_product, tape, a, b)
    return _fortran(tape, name, arguments, [a, b], (m, n), pull_back, written_out=plain)


def _written_product(tape: Tape, a: Cells, b: Cells) -> Cells:
    return total(tape, tape.apply(Code.MULTIPLY, a[..., None, :], b.mT[..., None, :, :]))


def _known_times(tape: Tape, a: Cells, b: Cells) -> Cells:
    if a.shape[1] <= len(a) and (shared := distinct(a.T)) is not None:
        first, kind = shared
        return _known_times(tape, a[first], b)[kind]
    n = b.shape[1]
    if a.size * n > _FEW_PRODUCTS and np.count_nonzero(a) > _SPARSE * a.size:
        # BLAS is quickest along the longer side.
        tall = a.shape[0] >= a.shape[1]
        return _stored_times(tape, np.asfortranarray(numbers(a if tall else a.T)), b, not tall)
    return _entries_times(tape, numbers(a), b)


def _entries_times(tape: Tape, a: np.ndarray, b: Cells) -> Cells:
    rows, columns = np.nonzero(a)
    return sparse_times(tape, len(a), rows, columns, a[rows, columns], b)


def sparse_times(
    tape: Tape, height: int, rows: np.ndarray, columns: np.ndarray, entries: np.ndarray, b: Cells
) -> Cells:
    """Multiply a matrix by a known one, which is given by its entries."""
    n = b.shape[1]
    targets = rows.astype(np.int64)[:, None] * n + np.arange(n)
    sums = tape.add_up(height * n, targets.ravel(), b[columns].ravel(), np.repeat(entries, n))
    return sums.reshape(height, n)


def _stored_times(tape: Tape, matrix: np.ndarray, b: Cells, transposed: bool) -> Cells:
    """Multiply by a known matrix, or its transpose, which BLAS reads where it is."""
    height, width = matrix.shape
    m = width if transposed else height
    k, n = b.shape
    flag = "T" if transposed else "N"
    if n == 1:
        name = "dgemv"
        arguments = [flag, height, width, 1.0, matrix, height, _IN, 1, 0.0, _OUT, 1]
    else:
        name = "dgemm"
        arguments = [flag, "N", m, n, k, 1.0, matrix, height, _IN, k, 0.0, _OUT, m]

    def pull_back(product: Cells, weights: Cells) -> list[Cells]:
        return [_stored_times(tape, matrix, weights, not transposed)]

    plain = partial(_entries_times, tape, matrix.T if transposed else matrix, b)
    return _fortran(tape, name, arguments, [b], (m, n), pull_back, written_out=plain)


def _require_square(a: Cells, height: int) -> None:
    if a.shape[-2:] != (height, height):
        raise ValueError(f"Expected a matrix of the shape {(height, height)}, not {a.shape[-2:]}.")


def cholesky(tape: Tape, a: Cells) -> Cells:
    """Return the lower factors, from the lower triangles. One that does not exist is NaN."""
    n = a.shape[-1]
    _require_square(a, n)
    halved = constant(np.tri(n) - np.eye(n) / 2)

    def pull_back(factor: Cells, weights: Cells) -> list[Cells]:
        factor = _lower(factor)
        inner = tape.apply(Code.MULTIPLY, matmul(tape, factor.mT, _lower(weights)), halved)
        inner = solve_triangular(tape, factor, inner, transposed=True)
        both = solve_triangular(tape, factor, inner.mT, transposed=True)
        return [tape.apply(Code.MULTIPLY, tape.apply(Code.ADD, both, both.mT), halved)]

    arguments = ["L", n, _OUT, n, _INFO]
    return _lower(_fortran(tape, "dpotrf", arguments, [_lower(a)], (n, n), pull_back, n * n))


def solve_triangular(tape: Tape, lower: Cells, b: Cells, transposed: bool = False) -> Cells:
    """Solve with lower triangles, or with their transposes."""
    m, n = b.shape[-2:]
    _require_square(lower, m)
    if _is_single(lower) and max(lower.ndim, b.ndim) > 2:
        return _side_by_side(lambda a, b: solve_triangular(tape, a, b, transposed), lower, b)
    lower, b = _broadcast(_lower(lower), b)

    def pull_back(x: Cells, weights: Cells) -> list[Cells]:
        of_b = solve_triangular(tape, lower, weights, not transposed)
        outer = matmul(tape, x, of_b.mT) if transposed else matmul(tape, of_b, x.mT)
        return [tape.apply(Code.NEGATIVE, _lower(outer)), of_b]

    arguments = ["L", "L", "T" if transposed else "N", "N", m, n, 1.0, _IN, m, _OUT, m]

    def by_inverse() -> Cells:
        inverse = _lower(solve_triangular(tape, lower, constant(np.eye(m))))
        return _written_product(tape, inverse.mT if transposed else inverse, b)

    plain = by_inverse if is_slot(b).any() else None
    return _fortran(tape, "dtrsm", arguments, [lower, b], (m, n), pull_back, m * n, 0, plain)


def solve_cholesky(tape: Tape, lower: Cells, b: Cells) -> Cells:
    """Solve with matrices that are given by their lower Cholesky factors."""
    return solve_triangular(tape, lower, solve_triangular(tape, lower, b), transposed=True)


def solve(tape: Tape, a: Cells, b: Cells) -> Cells:
    """Solve with any square matrices. A singular one gives NaN."""
    m, n = b.shape[-2:]
    _require_square(a, m)
    if _is_single(a) and max(a.ndim, b.ndim) > 2:
        return _side_by_side(lambda a, b: solve(tape, a, b), a, b)
    a, b = _broadcast(a, b)

    def pull_back(x: Cells, weights: Cells) -> list[Cells]:
        of_b = solve(tape, a.mT, weights)
        return [of_b, tape.apply(Code.NEGATIVE, matmul(tape, of_b, x.mT))]

    copied = m * n + m * m
    arguments = [m, n, _Place(2, m * n), m, _Place(2, copied), _OUT, m, _INFO]
    return _fortran(tape, "dgesv", arguments, [b, a], (m, n), pull_back, copied, m * m + m)


def sign_and_log_determinant(tape: Tape, a: Cells) -> tuple[Cells, Cells]:
    """Return the signs of determinants, and the logarithms of their sizes, from ``a = QR``."""
    f = tape.apply
    n = a.shape[-1]
    _require_square(a, n)

    def pull_back(factors: Cells, weights: Cells) -> list[Cells]:
        # Only R's diagonal is used, and d log R_ii is the diagonal of Q' dA inv(R).
        r_transposed = factors[..., :n].mT
        q_transposed = solve_triangular(tape, r_transposed, a.mT)
        scales = f(Code.SCALE, _diagonal(weights), _diagonal(factors))
        scaled = f(Code.SCALE, scales[..., None], q_transposed)
        return [solve_triangular(tape, r_transposed, scaled, transposed=True).mT]

    room = 32 * n  # LAPACK's usual block size.
    arguments = [n, n, _OUT, n, _Place(2, n * n), _Place(2, n * n + n), room, _INFO]
    factors = _fortran(tape, "dgeqrf", arguments, [a], (n, n + 1), pull_back, n * n, room)
    # The last column has a number for each of Q's reflections, or zero where none was needed.
    reflections = f(Code.WHERE, factors[..., n], -1.0, ONE)
    signs = f(Code.MULTIPLY, reflections, f(Code.SIGN, _diagonal(factors)))
    logs = f(Code.LOG, f(Code.ABS, _diagonal(factors)))
    return fold(tape, Code.MULTIPLY, signs), total(tape, logs)


def symmetric_eigen(tape: Tape, a: Cells) -> tuple[Cells, Cells]:
    """Return the eigenvalues and eigenvectors of symmetric matrices, from the lower triangles."""
    f = tape.apply
    n = a.shape[-1]
    _require_square(a, n)

    def pull_back(results: Cells, weights: Cells) -> list[Cells]:
        vectors = results[..., :n]
        values = results[..., n]
        inverse_gaps = f(
            Code.DIVIDE, 1.0, f(Code.SUBTRACT, values[..., None, :], values[..., None])
        )
        inner = f(Code.SCALE, matmul(tape, vectors.mT, weights[..., :n]), inverse_gaps)
        inner = np.where(np.eye(n, dtype=bool), weights[..., n:], inner)
        whole = matmul(tape, matmul(tape, vectors, inner), vectors.mT)
        halved = constant(np.tri(n) - np.eye(n) / 2)
        return [f(Code.MULTIPLY, f(Code.ADD, whole, whole.mT), halved)]

    room = 34 * n
    arguments = ["V", "L", n, _OUT, n, _Place(2, n * n), _Place(2, n * n + n), room, _INFO]
    results = _fortran(tape, "dsyev", arguments, [_lower(a)], (n, n + 1), pull_back, n * n, room)
    return results[..., n], results[..., :n]
