"""The Langevin controls of polynomials: their gradients (Mira et al. 2013), and any field."""

import itertools
import math
from functools import cache

import numpy as np
from scipy.special import expit

_MOST_BEND = 1.3
_KNEE = 0.5
"""The steepest curve, per sd; and its middle, in sds from the mean and away from the tail."""


@cache
def _monomials(size: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each monomial's variables, and its place a degree lower without each of them."""
    terms = list(itertools.combinations_with_replacement(range(size), degree))
    lower = itertools.combinations_with_replacement(range(size), degree - 1)
    place = {term: k for k, term in enumerate(lower)}
    without = [[place[term[:k] + term[k + 1 :]] for k in range(degree)] for term in terms]
    return np.array(terms), np.array(without)


def polynomial_controls(position: np.ndarray, score: np.ndarray, degree: int) -> np.ndarray:
    """Return ``∇f·score + Δf`` for each monomial ``f`` of a degree above two.

    The cubes of single variables are left out: they are afforded long before the rest.
    """
    a = position.T
    b = score.T
    size = position.shape[1]
    powers = [np.ones((1, len(position)))]
    for lower in range(1, degree):
        terms, without = _monomials(size, lower)
        powers.append(powers[-1][without[:, 0]] * a[terms[:, 0]])
    terms, without = (part[_wanted(size, degree)] for part in _monomials(size, degree))
    result = np.zeros((len(terms), len(position)))
    for k in range(degree):
        result += powers[-1][without[:, k]] * b[terms[:, k]]
    for first, second in itertools.combinations(range(degree), 2):
        same = terms[:, first] == terms[:, second]
        twice = _monomials(size, degree - 1)[1][without[same, second], first]
        result[same] += 2 * powers[-2][twice]
    return result.T


def _wanted(size: int, degree: int) -> np.ndarray:
    terms = _monomials(size, degree)[0]
    return (terms[:, 0] != terms[:, -1]) | (degree > 3)


def monomials(position: np.ndarray, degree: int) -> np.ndarray:
    """Return every product of so many coordinates."""
    if degree == 0:
        return np.ones((len(position), 1))
    terms, without = _monomials(position.shape[1], degree)
    return monomials(position, degree - 1)[:, without[:, 0]] * position[:, terms[:, 0]]


@cache
def _fields(size: int, degree: int, curls: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return each field's monomial and axis. The ``curls`` are what gradients leave of them all."""
    term, axis = np.indices((len(_monomials(size, degree)[0]), size)).reshape(2, -1)
    kept = axis > _monomials(size, degree)[0][term, 0] if curls else slice(None)
    return term[kept], axis[kept]


def field_count(size: int, degree: int, curls: bool = False) -> int:
    """Return how many controls :func:`field_controls` makes."""
    return size * math.comb(size + degree - 1, degree) - curls * math.comb(
        size + degree, degree + 1
    )


def field_controls(
    position: np.ndarray,
    score: np.ndarray,
    degree: int,
    curls: bool = False,
    slope: np.ndarray | None = None,
) -> np.ndarray:
    """Return ``f score_i + ∂f/∂x_i`` for each monomial ``f`` of a positive degree and each axis.

    If each column of ``position`` is a function of its coordinate, ``slope`` is its derivative.
    """
    terms, without = _monomials(position.shape[1], degree)
    (term, axis) = _fields(position.shape[1], degree, curls)
    lower = monomials(position, degree - 1)
    result = monomials(position, degree)[:, term] * score[:, axis]
    for k in range(degree):
        own = terms[term, k] == axis
        inner = 1.0 if slope is None else slope[:, axis[own]]
        result[:, own] += lower[:, without[term[own], k]] * inner
    return result


class Bend:
    """Logistic curves of some standardised coordinates, which stay bounded in a long tail.

    A density is smooth in a scale, and not in its log, which ``spread`` is the sd of. So the curve
    is that exponential on the skewed side. A symmetric coordinate keeps its straight line.
    """

    def __init__(self, position: np.ndarray, spread: np.ndarray) -> None:
        skew = (position**3).mean(axis=0)
        rate = np.clip(np.minimum(spread, np.abs(skew)), 1e-3, _MOST_BEND)
        self._rate = np.where(skew < 0, rate, -rate)
        curve = self._curve(position)
        self._centre = curve.mean(axis=0)
        self._scale = curve.std(axis=0)

    def _curve(self, position: np.ndarray) -> np.ndarray:
        return expit(self._rate * position - np.abs(self._rate) * _KNEE)

    def controls(self, position: np.ndarray, score: np.ndarray, degree: int) -> np.ndarray:
        """Return the controls of all fields that are monomials of the curves."""
        curve = self._curve(position)
        slope = self._rate * curve * (1 - curve) / self._scale
        return field_controls((curve - self._centre) / self._scale, score, degree, slope=slope)
