"""The derivative of each elementwise operation in each of its operands.

A rule takes the tape's ``apply``, the result and the operands. None stands for a derivative that
is zero. ``MISSING`` stands for one that no program can compute.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_stein.graph.program.cells import Cells
from pymc_stein.graph.program.operations import Code as C

Apply = Callable[..., Cells]
MISSING = "missing"
_ERF_SLOPE = 2 / np.sqrt(np.pi)


def _inverse(f: Apply, x: Cells) -> Cells:
    return f(C.DIVIDE, 1.0, x)


def _one_less_square(f: Apply, x: Cells) -> Cells:
    return f(C.SUBTRACT, 1.0, f(C.SQUARE, x))


def _bell(f: Apply, x: Cells, factor: float) -> Cells:
    return f(C.MULTIPLY, f(C.EXP, f(C.NEGATIVE, f(C.SQUARE, x))), factor)


def _hazard(f: Apply, x: Cells) -> Cells:
    """Return the normal density over the normal distribution function."""
    return f(C.DIVIDE, np.sqrt(2 / np.pi), f(C.ERFCX, f(C.MULTIPLY, x, -np.sqrt(0.5))))


def _log_power(f: Apply, exponent: Cells, logarithm: Cells) -> Cells:
    return f(C.SCALE, f(C.SUBTRACT, exponent, 1.0), logarithm)


def _gamma_density(f: Apply, k: Cells, x: Cells) -> Cells:
    rest = f(C.ADD, x, f(C.GAMMALN, k))
    return f(C.EXP, f(C.SUBTRACT, _log_power(f, k, f(C.LOG, x)), rest))


def _beta_density(f: Apply, a: Cells, b: Cells, x: Cells) -> Cells:
    kernel = f(C.ADD, _log_power(f, a, f(C.LOG, x)), _log_power(f, b, f(C.LOG1P, f(C.NEGATIVE, x))))
    log_beta = f(C.ADD, f(C.GAMMALN, a), f(C.GAMMALN, b))
    log_beta = f(C.SUBTRACT, log_beta, f(C.GAMMALN, f(C.ADD, a, b)))
    return f(C.EXP, f(C.SUBTRACT, kernel, log_beta))


def _neighbours(f: Apply, bessel: C, combine: C, order: Cells, x: Cells) -> Cells:
    """Return half the sum or difference of a Bessel function at the two neighbouring orders."""
    below = f(bessel, f(C.SUBTRACT, order, 1.0), x)
    above = f(bessel, f(C.ADD, order, 1.0), x)
    return f(C.MULTIPLY, f(combine, below, above), 0.5)


def _owens_t_in_h(f: Apply, y: Cells, h: Cells, a: Cells) -> Cells:
    scaled = f(C.MULTIPLY, h, np.sqrt(0.5))
    bell = _bell(f, scaled, -1 / np.sqrt(8 * np.pi))
    return f(C.MULTIPLY, bell, f(C.ERF, f(C.MULTIPLY, a, scaled)))


def _owens_t_in_a(f: Apply, y: Cells, h: Cells, a: Cells) -> Cells:
    spread = f(C.ADD, f(C.SQUARE, a), 1.0)
    exponent = f(C.MULTIPLY, f(C.MULTIPLY, f(C.SQUARE, h), -0.5), spread)
    return f(C.DIVIDE, f(C.EXP, exponent), f(C.MULTIPLY, spread, 2 * np.pi))


def _over_radius_squared(f: Apply, x: Cells, a: Cells, b: Cells) -> Cells:
    return f(C.DIVIDE, x, f(C.ADD, f(C.SQUARE, a), f(C.SQUARE, b)))


def _one(f: Apply, y: Cells, *operands: Cells) -> float:
    return 1.0


_CHOSEN = [
    lambda f, y, a, b: f(C.EQUAL, y, a),
    lambda f, y, a, b: f(C.SUBTRACT, 1.0, f(C.EQUAL, y, a)),
]

PARTIALS: dict[C, Sequence[Any]] = {
    C.ADD: [_one, _one],
    C.SUBTRACT: [_one, lambda f, y, a, b: -1.0],
    C.MULTIPLY: [lambda f, y, a, b: b, lambda f, y, a, b: a],
    C.SCALE: [lambda f, y, a, b: b, lambda f, y, a, b: a],
    C.DIVIDE: [
        lambda f, y, a, b: _inverse(f, b),
        lambda f, y, a, b: f(C.MULTIPLY, y, f(C.DIVIDE, -1.0, b)),
    ],
    C.NEGATIVE: [lambda f, y, x: -1.0],
    C.SQUARE: [lambda f, y, x: f(C.ADD, x, x)],
    C.SQRT: [lambda f, y, x: f(C.DIVIDE, 0.5, y)],
    C.ABS: [lambda f, y, x: f(C.SIGN, x)],
    C.MAXIMUM: _CHOSEN,
    C.MINIMUM: _CHOSEN,
    C.EXP: [lambda f, y, x: y],
    C.LOG: [lambda f, y, x: _inverse(f, x)],
    C.LOG1P: [lambda f, y, x: _inverse(f, f(C.ADD, x, 1.0))],
    C.SIGMOID: [
        lambda f, y, x, decay: f(C.MULTIPLY, y, f(C.SIGMOID, f(C.NEGATIVE, x), decay)),
        None,
    ],
    C.SOFTPLUS: [lambda f, y, x, decay: f(C.SIGMOID, x, decay), None],
    C.POWER: [
        lambda f, y, a, b: f(C.SCALE, b, f(C.POWER, a, f(C.SUBTRACT, b, 1.0))),
        lambda f, y, a, b: f(C.SCALE, y, f(C.LOG, a)),
    ],
    C.MOD: [_one, lambda f, y, a, b: f(C.NEGATIVE, f(C.FLOOR_DIVIDE, a, b))],
    C.SINGLE: [_one],
    C.EXPM1: [lambda f, y, x: f(C.EXP, x)],
    C.LOG1MEXP: [lambda f, y, x: f(C.DIVIDE, -1.0, f(C.ABS, f(C.EXPM1, f(C.NEGATIVE, x))))],
    C.SIN: [lambda f, y, x: f(C.COS, x)],
    C.COS: [lambda f, y, x: f(C.NEGATIVE, f(C.SIN, x))],
    C.TAN: [lambda f, y, x: f(C.ADD, f(C.SQUARE, y), 1.0)],
    C.ARCSIN: [lambda f, y, x: _inverse(f, f(C.SQRT, _one_less_square(f, x)))],
    C.ARCCOS: [lambda f, y, x: f(C.DIVIDE, -1.0, f(C.SQRT, _one_less_square(f, x)))],
    C.ARCTAN: [lambda f, y, x: _inverse(f, f(C.ADD, f(C.SQUARE, x), 1.0))],
    C.ARCTAN2: [
        lambda f, y, a, b: _over_radius_squared(f, b, a, b),
        lambda f, y, a, b: _over_radius_squared(f, f(C.NEGATIVE, a), a, b),
    ],
    C.SINH: [lambda f, y, x: f(C.COSH, x)],
    C.COSH: [lambda f, y, x: f(C.SINH, x)],
    C.TANH: [lambda f, y, x: _one_less_square(f, y)],
    C.ARCSINH: [lambda f, y, x: _inverse(f, f(C.COSH, y))],
    C.ARCCOSH: [lambda f, y, x: _inverse(f, f(C.SINH, y))],
    C.ARCTANH: [lambda f, y, x: _inverse(f, _one_less_square(f, x))],
    C.GAMMA: [lambda f, y, x: f(C.MULTIPLY, y, f(C.PSI, x))],
    C.GAMMALN: [lambda f, y, x: f(C.PSI, x)],
    C.PSI: [lambda f, y, x: f(C.TRIGAMMA, x)],
    C.ERF: [lambda f, y, x: _bell(f, x, _ERF_SLOPE)],
    C.ERFC: [lambda f, y, x: _bell(f, x, -_ERF_SLOPE)],
    C.ERFCX: [lambda f, y, x: f(C.SUBTRACT, f(C.MULTIPLY, f(C.ADD, x, x), y), _ERF_SLOPE)],
    C.ERFINV: [lambda f, y, x: _inverse(f, _bell(f, y, _ERF_SLOPE))],
    C.ERFCINV: [lambda f, y, x: _inverse(f, _bell(f, y, -_ERF_SLOPE))],
    C.LOG_NDTR: [lambda f, y, x: _hazard(f, x)],
    C.NDTRI_EXP: [lambda f, y, x: _inverse(f, _hazard(f, y))],
    C.OWENS_T: [_owens_t_in_h, _owens_t_in_a],
    C.GAMMAINC: [
        lambda f, y, k, x: f(C.GAMMAINC_SLOPE, k, x),
        lambda f, y, k, x: _gamma_density(f, k, x),
    ],
    C.GAMMAINCC: [
        lambda f, y, k, x: f(C.NEGATIVE, f(C.GAMMAINC_SLOPE, k, x)),
        lambda f, y, k, x: f(C.NEGATIVE, _gamma_density(f, k, x)),
    ],
    C.GAMMAINCINV: [MISSING, lambda f, y, k, p: _inverse(f, _gamma_density(f, k, y))],
    C.GAMMAINCCINV: [MISSING, lambda f, y, k, p: f(C.DIVIDE, -1.0, _gamma_density(f, k, y))],
    C.BETAINC: [
        lambda f, y, a, b, x: f(C.BETAINC_SLOPE_A, a, b, x),
        lambda f, y, a, b, x: f(C.BETAINC_SLOPE_B, a, b, x),
        lambda f, y, a, b, x: _beta_density(f, a, b, x),
    ],
    C.BETAINCINV: [MISSING, MISSING, lambda f, y, a, b, p: _inverse(f, _beta_density(f, a, b, y))],
    C.TRIGAMMA: [MISSING],
    C.GAMMAINC_SLOPE: [MISSING] * 2,
    C.BETAINC_SLOPE_A: [MISSING] * 3,
    C.BETAINC_SLOPE_B: [MISSING] * 3,
    C.JV: [MISSING, lambda f, y, v, x: _neighbours(f, C.JV, C.SUBTRACT, v, x)],
    C.IVE: [
        MISSING,
        lambda f, y, v, x: f(
            C.SUBTRACT, _neighbours(f, C.IVE, C.ADD, v, x), f(C.MULTIPLY, f(C.SIGN, x), y)
        ),
    ],
    C.KVE: [MISSING, lambda f, y, v, x: f(C.SUBTRACT, y, _neighbours(f, C.KVE, C.ADD, v, x))],
}
"""An operation that is not listed, other than a switch, is flat wherever it has a derivative."""
