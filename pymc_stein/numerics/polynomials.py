"""The Langevin controls of all monomials of one degree (Mira, Solgi and Imparato 2013)."""

import itertools
from functools import cache

import numpy as np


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
    a, b, size = position.T, score.T, position.shape[1]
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
