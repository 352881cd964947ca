"""The special functions that a program calls by address: SciPy's, and a few derivatives it lacks.

The incomplete gamma and beta functions are a closed form times a series or a continued fraction
(Abramowitz and Stegun, 6.5.29, 6.5.31 and 26.5.8). The second factor is differentiated in the
shape parameters by a complex step, which takes no difference and so is exact to rounding.
"""

import math
from functools import cache

import numpy as np
from numba import types
from numba.extending import get_cython_function_address

from pymc_stein.graph.program.operations import Code, NotCovered
from pymc_stein.native.calls import exported, lean

_STEP = 1e-100
_MOST_TERMS = 1_000_000
"""The number of terms grows as the root of the shape. Past this, the result is NaN."""
_BERNOULLI = (7 / 6, -691 / 2730, 5 / 66, -1 / 30, 1 / 42, -1 / 30, 1 / 6)
"""The Bernoulli numbers from the fourteenth to the second, for the asymptotic series."""


@lean
def _digamma(x: float) -> float:
    """Return the digamma function of a positive number."""
    total = 0.0
    while x < 12.0:
        total -= 1.0 / x
        x += 1.0
    series = 0.0
    order = 14.0
    for number in _BERNOULLI:
        series = (series + number / order) / (x * x)
        order -= 2.0
    return total + math.log(x) - 0.5 / x - series


def _trigamma(x: float, unused: int) -> float:
    sign = 1.0
    reflected = 0.0
    if x <= 0.0:
        sign = -1.0
        reflected = np.inf if x == np.floor(x) else (np.pi / math.sin(np.pi * x)) ** 2
        x = 1.0 - x
    total = 0.0
    while x < 12.0:
        total += 1.0 / (x * x)
        x += 1.0
    series = 0.0
    for number in _BERNOULLI:
        series = (series + number) / (x * x)
    return reflected + sign * (total + (1.0 + 0.5 / x + series) / x)


@lean
def _is_negligible(change: complex) -> bool:
    return abs(change.real) < 1e-15 and abs(change.imag) < 1e-15 * _STEP


@lean
def _inverse(z: complex) -> complex:
    """Return one over a stepped number, to first order. Numba's division raises at zero."""
    real = 1.0 / z.real
    return complex(real, -z.imag * real * real)


@lean
def _slope_of_product(log_front: float, log_slope: float, factor: complex) -> float:
    return math.exp(log_front) * (log_slope * factor.real + factor.imag / _STEP)


def _gammainc_slope(k: float, x: float, unused: int) -> float:
    if not (0.0 < k < np.inf and x >= 0.0):
        return np.nan
    if x == 0.0 or x == np.inf:
        return 0.0
    log_front = k * math.log(x) - x - math.lgamma(k)
    log_slope = math.log(x) - _digamma(k)
    shape = complex(k, _STEP)
    if x < k + 1.0:
        total = term = _inverse(shape)
        for n in range(1, _MOST_TERMS):
            term *= x * _inverse(shape + n)
            total += term
            if _is_negligible(term * _inverse(total)):
                return _slope_of_product(log_front, log_slope, total)
        return np.nan
    # The complement's fraction, by Lentz's method.
    total = d = _inverse(x + 1.0 - shape)
    c = complex(np.inf, 0.0)
    for n in range(1, _MOST_TERMS):
        numerator = n * (shape - n)
        denominator = x + (2 * n + 1) - shape
        d = _inverse(denominator + numerator * d)
        c = denominator + numerator * _inverse(c)
        total *= c * d
        if _is_negligible(c * d - 1.0):
            return -_slope_of_product(log_front, log_slope, total)
    return np.nan


@lean
def _beta_fraction(a: complex, b: complex, x: float) -> complex:
    c = complex(1.0, 0.0)
    total = d = _inverse(1.0 - (a + b) * x * _inverse(a + 1.0))
    for m in range(1, _MOST_TERMS):
        before = total
        even = m * (b - m) * x * _inverse((a + (2 * m - 1)) * (a + 2 * m))
        odd = -(a + m) * (a + b + m) * x * _inverse((a + 2 * m) * (a + (2 * m + 1)))
        for numerator in (even, odd):
            d = _inverse(1.0 + numerator * d)
            c = 1.0 + numerator * _inverse(c)
            total *= c * d
        if _is_negligible(total * _inverse(before) - 1.0):
            return total * _inverse(a)
    return complex(np.nan, np.nan)


@lean
def _beta_slope(a: float, b: float, x: float, rest: float) -> float:
    """Return the slope in ``a``, where ``rest`` is one less ``x``."""
    if not (0.0 < a < np.inf and 0.0 < b < np.inf and x >= 0.0 and rest >= 0.0):
        return np.nan
    if x == 0.0 or rest == 0.0:
        return 0.0
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    log_front = a * math.log(x) + b * math.log(rest) - log_beta
    log_slope = math.log(x) - _digamma(a) + _digamma(a + b)
    first = complex(a, _STEP)
    second = complex(b, 0.0)
    if x < (a + 1.0) / (a + b + 2.0):
        return _slope_of_product(log_front, log_slope, _beta_fraction(first, second, x))
    return -_slope_of_product(log_front, log_slope, _beta_fraction(second, first, rest))


def _betainc_slope_a(a: float, b: float, x: float, unused: int) -> float:
    return _beta_slope(a, b, x, 1.0 - x)


def _betainc_slope_b(a: float, b: float, x: float, unused: int) -> float:
    return -_beta_slope(b, a, 1.0 - x, x)


_OWN = {
    code: exported(function, types.float64(*[types.float64] * arity, types.int32))
    for code, function, arity in (
        (Code.TRIGAMMA, _trigamma, 1),
        (Code.GAMMAINC_SLOPE, _gammainc_slope, 2),
        (Code.BETAINC_SLOPE_A, _betainc_slope_a, 3),
        (Code.BETAINC_SLOPE_B, _betainc_slope_b, 3),
    )
}


@cache
def special_function(code: Code, arity: int) -> int:
    """Return the address of an operation's function of some doubles, and of an unused integer."""
    from scipy.special import cython_special

    if code in _OWN:
        return _OWN[code]().address
    name = code.name.lower()
    signature = f'"double ({"double, " * arity}int __pyx_skip_dispatch)"'
    for key, capsule in cython_special.__pyx_capi__.items():
        # A function of several types has one entry for each, such as ``__pyx_fuse_1erf``.
        if key.removeprefix("__pyx_fuse_").lstrip("012_") == name and signature in repr(capsule):
            return get_cython_function_address(cython_special.__name__, key)
    raise NotCovered(name)
