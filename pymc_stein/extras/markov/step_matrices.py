"""The exact transition matrix of a discrete step, from the log density of every state.

Nothing here uses the steps' kernels, so that each can check the other.
"""

import itertools
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special
from scipy.sparse import csr_array

from pymc_stein.extras.markov.laws import off_diagonal
from pymc_stein.factors.moves import SWAP, move_shares
from pymc_stein.graph.program import Program
from pymc_stein.model.site_density import log_density_terms
from pymc_stein.steps.flip.kernel import BINARY_PROPOSAL, REACHES, TRANSFERS_PER_CELL
from pymc_stein.steps.flip.step import SingleSiteFlip
from pymc_stein.steps.no_hold.step import NoHoldMetropolis

MOST_STATES = 4096


class StateSpace:
    """The states of positive probability of a step's variables, given the others' values."""

    def __init__(self, step: Any, point: dict[str, np.ndarray] | None) -> None:
        if not isinstance(step, SingleSiteFlip | NoHoldMetropolis):
            raise TypeError(
                f"step must be a SingleSiteFlip or a NoHoldMetropolis, not {type(step).__name__}."
            )
        self.sites = sites = step.density.function().sites
        self.heat_bath = step.rule == "heat_bath"
        layout = step.density.layout
        if sites.windowed.any() or np.log(sites.size).sum() > np.log(MOST_STATES) + 1e-9:
            raise ValueError(
                f"There are too many states: a matrix allows {MOST_STATES:,}, of variables "
                "that are finite, with at most 32 values if ordered."
            )
        rows = layout.example
        for var, part in layout.slices.items():
            rows[part] = np.ravel((point or {}).get(var.name, rows[part]))
        digits = np.array(list(np.ndindex(*sites.size)))
        rows = np.tile(rows, (len(digits), 1))
        rows[:, layout.positions(step.vars)] = sites.origin + digits
        terms = list(log_density_terms(step.model).values())
        logs = Program(layout, terms)(rows).sum(axis=1)
        possible = np.isfinite(logs)
        self.digits = digits[possible]
        self.logs = logs[possible]
        self.states = (sites.origin + self.digits).astype(int)
        self._number = np.where(possible, np.cumsum(possible) - 1, -1).reshape(sites.size)

    def _neighbours(self, digits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each state's neighbour, or -1, and the change in the log density."""
        inside = np.asarray(((digits >= 0) & (digits < self.sites.size)).all(axis=1))
        number = np.where(inside, self._number[tuple((digits * inside[:, None]).T)], -1)
        return number, np.where(number >= 0, self.logs[number] - self.logs, -np.inf)

    def _kernel(self, numbers: np.ndarray, chances: np.ndarray) -> csr_array:
        """Return a matrix from (choice, state) arrays, holding with whatever chance is left."""
        size = len(self.logs)
        kept = (numbers >= 0) & (chances > 0)
        moves = off_diagonal(
            csr_array((chances[kept], (np.nonzero(kept)[1], numbers[kept])), (size, size))
        )
        return csr_array(moves + scipy.sparse.diags_array(np.maximum(1 - moves.sum(axis=1), 0.0)))

    def _accepted(self, change: np.ndarray) -> np.ndarray:
        return scipy.special.expit(change) if self.heat_bath else np.exp(np.minimum(change, 0.0))

    def update(self, site: int, binary_proposal: float = 1.0) -> csr_array:
        """Return the matrix for one site."""
        size = self.sites.size[site]
        found = []
        for digit in range(size):
            digits = self.digits.copy()
            digits[:, site] = digit
            found.append(self._neighbours(digits))
        numbers, changes = map(np.array, zip(*found))
        if self.heat_bath:
            return self._kernel(numbers, scipy.special.softmax(changes, axis=0))
        return self._kernel(
            numbers,
            self._accepted(changes) * (binary_proposal if size == 2 else 1 / max(size - 1, 1)),
        )

    def pair(self, first: int, second: int, amount: int = 0) -> csr_array:
        """Return the matrix for one proposed transfer, or with no amount for an exchange."""
        shift = amount or self.states[:, second] - self.states[:, first]
        digits = self.digits.copy()
        digits[:, first] += shift
        digits[:, second] -= shift
        number, change = self._neighbours(digits)
        return self._kernel(number[None], self._accepted(change)[None])

    def transfer(self, first: int, second: int) -> csr_array:
        """Return the matrix for a transfer of a random amount."""
        total = self.digits[:, first] + self.digits[:, second]
        reaches = np.clip(np.outer(REACHES, np.sqrt(total)).astype(int), 1, np.maximum(total, 1))
        return sum(
            scipy.sparse.diags_array(((amount <= reaches) / reaches).mean(axis=0))
            @ self.pair(first, second, amount)
            for amount in range(1, reaches.max() + 1)
        )


def sweep_matrix(step: SingleSiteFlip, space: StateSpace) -> np.ndarray:
    """Return the matrix of one draw: the sites in order, then moves of random pairs."""
    parts = [space.update(i, BINARY_PROPOSAL) for i in range(space.sites.count * step.flips)]
    for start, stop, kind in space.sites.groups:
        pairs = list(itertools.product(range(start, stop), repeat=2))
        move, turns = (space.pair, 1) if kind == SWAP else (space.transfer, TRANSFERS_PER_CELL)
        parts += [sum(move(*pair) for pair in pairs) / len(pairs)] * (stop - start) * turns
    once = reduce(lambda product, part: part @ product, parts[::-1], np.eye(len(space.logs)))
    return np.linalg.matrix_power(once, step.sweeps)


def ordinary_matrix(step: NoHoldMetropolis, space: StateSpace) -> csr_array:
    """Return the matrix of one step of the chain that holds."""
    pairs = space.sites.pairs()
    count = space.sites.count
    of_site, of_pair = move_shares(count, len(pairs), step.flips)
    flips = sum(of_site * space.update(i) for i in range(count * step.flips))
    return csr_array(flips + sum(of_pair * space.pair(*pair) for pair in pairs))
