"""A finite Markov chain, solved exactly."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse
import xarray as xr
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from pymc_stein.extras.markov import laws
from pymc_stein.extras.markov.paths import simulate_paths
from pymc_stein.messages import listing, positive_integer
from pymc_stein.native.stream import stream_of
from pymc_stein.traces.containers import SAMPLE_DIMS, rebuild
from pymc_stein.traces.draws import Draws


def _square(matrix: Any, what: str) -> csr_array:
    if not scipy.sparse.issparse(matrix):
        matrix = np.asarray(matrix, dtype=float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ValueError(f"{what} must be a square matrix, and has the shape {matrix.shape}.")
    result = csr_array(matrix, dtype=float, copy=True)
    result.sum_duplicates()
    result.eliminate_zeros()
    if not (np.isfinite(result.data) & (result.data > 0)).all():
        raise ValueError(f"{what} has entries that are negative or not finite.")
    return result


def _like(original: Any, matrix: Any) -> Any:
    return matrix if scipy.sparse.issparse(original) else matrix.toarray()


class MarkovChain:
    """A chain on finitely many states, for checking a sampler with no noise at all.

    Parameters
    ----------
    matrix : array or sparse array
        ``matrix[i, j]`` is the chance to go from state ``i`` to state ``j``.
    states : sequence, optional
        The states' labels, such as names, numbers or tuples. By default 0, 1, 2 and so on.

    Attributes
    ----------
    matrix : ndarray or csr_array
        A copy, which is sparse if the argument was.
    states : list
    log_weight : ndarray or None
        For a chain that never holds: the weights that lead back to the original law.

    Examples
    --------
    >>> import pymc_stein as ps
    >>> weather = ps.MarkovChain([[0.9, 0.1], [0.3, 0.7]], states=["dry", "wet"])
    >>> weather.stationary().round(6), round(weather.autocorrelation_time([0, 1]), 6)
    (array([0.75, 0.25]), 4.0)
    """

    def __init__(self, matrix: Any, states: Sequence[Any] | None = None) -> None:
        self._sparse = sparse = _square(matrix, "matrix")
        self.states = list(range(sparse.shape[0]) if states is None else states)
        if len(self.states) != sparse.shape[0] or len(self._places) != len(self.states):
            raise ValueError(f"states must be {sparse.shape[0]} different labels.")
        sums = sparse.sum(axis=1)
        if (wrong := np.flatnonzero(np.abs(sums - 1) > 1e-8)).size:
            hint = " Its columns do: transpose it." * bool(np.allclose(sparse.sum(axis=0), 1))
            raise ValueError(
                f"Each row must sum to one, and those of {listing(self.states[k] for k in wrong)} "
                f"sum to {listing(sums[wrong].round(9))}.{hint}"
            )
        self.matrix = _like(matrix, sparse)
        self.log_weight: np.ndarray | None = None

    def __repr__(self) -> str:
        return f"MarkovChain({len(self.states)} states: {listing(self.states)})"

    @cached_property
    def _places(self) -> dict[Any, int]:
        return {state: k for k, state in enumerate(self.states)}

    @classmethod
    def from_graph(cls, adjacency: Any, states: Sequence[Any] | None = None) -> Self:
        """Return the walk that leaves each vertex by a random edge, in proportion to its weight."""
        edges = _square(adjacency, "adjacency")
        if (lonely := np.flatnonzero(edges.sum(axis=1) == 0)).size:
            raise ValueError(f"The walk cannot leave vertex {listing(lonely)}, which has no edge.")
        return cls(
            _like(adjacency, scipy.sparse.diags_array(1 / edges.sum(axis=1)) @ edges), states
        )

    @classmethod
    def from_metropolis(
        cls, target: ArrayLike, proposal: Any, states: Sequence[Any] | None = None
    ) -> Self:
        """Return Metropolis-Hastings for a target, known up to a factor, and a proposal matrix."""
        chances = cls(proposal)._sparse
        law = np.asarray(target, dtype=float)
        if (
            law.shape != chances.shape[:1]
            or not (np.isfinite(law) & (law >= 0)).all()
            or not law.any()
        ):
            raise ValueError(f"target must be {chances.shape[0]} numbers that are not negative.")
        rows, columns = chances.nonzero()
        with np.errstate(all="ignore"):
            back = np.where(law[rows] > 0, chances[columns, rows] * law[columns] / law[rows], 1.0)
        moves = laws.off_diagonal(
            csr_array((np.minimum(chances.data, back), (rows, columns)), chances.shape)
        )
        holding = 1 - moves.sum(axis=1)
        return cls(
            _like(proposal, moves + scipy.sparse.diags_array(holding * (holding > 1e-15))), states
        )

    @classmethod
    def from_trace(cls, trace: Any, var_name: str) -> Self:
        """Count the transitions of a discrete variable. An array's state is a tuple.

        A state that is seen only at the end of a chain is taken to lead to that chain's start.
        """
        draws = Draws(trace)
        values = draws.variable(var_name).values
        if (values != np.rint(values)).any():
            raise ValueError(f"{var_name!r} is not discrete.")
        found, path = np.unique(
            values.reshape(draws.size, -1).astype(int), axis=0, return_inverse=True
        )
        path = path.reshape(draws.shape)
        counted = np.ones(draws.shape, dtype=bool)
        counted[:, -1] = ~np.isin(path[:, -1], path[:, :-1])
        places = (path[counted], np.roll(path, -1, axis=1)[counted])
        counts = csr_array((np.ones(counted.sum()), places), (len(found), len(found)))
        labels = found[:, 0].tolist() if values.ndim == 2 else list(map(tuple, found.tolist()))
        return cls.from_graph(counts if len(found) > 1000 else counts.toarray(), labels)

    @classmethod
    def from_step(cls, step: Any, point: dict[str, np.ndarray] | None = None) -> Self:
        """Return the exact chain of one draw of a SingleSiteFlip or a NoHoldMetropolis.

        A state is a tuple of the values of the step's variables; impossible ones are left out,
        and at most 4,096 are allowed. ``point`` holds any other variables, by default at their
        initial values.
        """
        from pymc_stein.extras.markov import step_matrices

        space = step_matrices.StateSpace(step, point)
        states = list(map(tuple, space.states.tolist()))
        if isinstance(step, step_matrices.SingleSiteFlip):
            return cls(step_matrices.sweep_matrix(step, space), states)
        ordinary = step_matrices.ordinary_matrix(step, space).toarray()
        if step.weighted:
            return cls(ordinary, states).no_hold()
        spent = np.linalg.matrix_power(ordinary, int(step.budget))
        return cls((spent + spent @ ordinary) / 2, states)

    @cached_property
    def _recurrent(self) -> tuple[np.ndarray, csr_array]:
        """The one closed class, and the chain on it."""
        classes = laws.closed_classes(self._sparse)
        if len(classes) > 1:
            raise ValueError(
                f"The stationary law is not unique: the chain is reducible, with {len(classes)} "
                f"closed classes, which hold {listing(self.states[part[0]] for part in classes)}."
            )
        inner = csr_array(self._sparse[classes[0]][:, classes[0]])
        inner.sort_indices()
        return classes[0], inner

    @cached_property
    def _law(self) -> np.ndarray:
        law = np.zeros(len(self.states))
        law[self._recurrent[0]] = laws.stationary_law(self._recurrent[1])
        return law

    def stationary(self) -> np.ndarray:
        """Return the stationary law, which must be unique, in the order of ``states``."""
        return self._law.copy()

    def propagate(self, start: Any, steps: int = 1) -> np.ndarray:
        """Return the law after some steps from a state, or from a law given as an array or list."""
        law = self._initial(start)
        steps = steps and positive_integer("steps", steps)
        if steps * self._sparse.nnz > len(law) ** 3 or (len(law) <= 200 and steps > 100):
            return law @ np.linalg.matrix_power(self._sparse.toarray(), steps)
        for _ in range(steps):
            law = law @ self._sparse
        return law

    def _initial(self, start: Any) -> np.ndarray:
        law = np.zeros(len(self.states))
        if isinstance(start, list | np.ndarray):
            law = np.array(start, dtype=float)
        elif start in self._places:
            law[self._places[start]] = 1.0
        if law.shape != (len(self.states),) or (law < 0).any() or not abs(law.sum() - 1) < 1e-8:
            raise ValueError(f"start must be one of the states, or a law over them, not {start!r}.")
        return law

    def is_irreducible(self) -> bool:
        """Tell whether every state leads to every other."""
        return laws.closed_classes(self._sparse)[0].size == len(self.states)

    def period(self) -> int:
        """Return the period of the recurrent states: 1 if the chain is aperiodic."""
        return laws.period(self._recurrent[1])

    def is_reversible(self) -> bool:
        """Tell whether detailed balance holds, under every stationary law."""
        parts = (
            csr_array(self._sparse[part][:, part]) for part in laws.closed_classes(self._sparse)
        )
        return all(laws.balanced_law(part.sorted_indices()) is not None for part in parts)

    def spectral_gap(self) -> float:
        """Return one less the second largest modulus of the eigenvalues: 0 if it never settles."""
        if len(laws.closed_classes(self._sparse)) > 1 or self.period() > 1:
            return 0.0
        return laws.spectral_gap(self._sparse)

    def _centred(self, function: Callable[[Any], float] | ArrayLike) -> np.ndarray:
        values = np.array(
            list(map(function, self.states)) if callable(function) else function, float
        )
        if values.shape != self._law.shape or not np.isfinite(values).all():
            raise ValueError(
                f"function must give one finite number for each of {len(self.states)} states."
            )
        return values - self._law @ values

    def asymptotic_variance(self, function: Callable[[Any], float] | ArrayLike) -> float:
        """Return the limit of ``n Var(mean)`` for a function of the state, or for its values."""
        members, inner = self._recurrent
        values = self._centred(function)[members]
        law = self._law[members]
        solution = laws.pinned_solve(laws.generator(inner), values, int(law.argmax()))
        return float(max(law @ (values * (2 * solution - values)), 0.0))

    def autocorrelation_time(self, function: Callable[[Any], float] | ArrayLike) -> float:
        """Return the asymptotic variance over the stationary variance."""
        values = self._centred(function)
        if np.ptp(values[self._recurrent[0]]) == 0:
            raise ValueError("The function is constant, so it has no autocorrelation.")
        return self.asymptotic_variance(function) / float(self._law @ values**2)

    def no_hold(self) -> Self:
        """Return the chain of jumps alone, with weights ``1 / (1 - h)`` in ``log_weight``."""
        moves = laws.off_diagonal(self._sparse)
        leaving = moves.sum(axis=1)
        if (stuck := np.flatnonzero(leaving == 0)).size:
            raise ValueError(f"There is no way out of {listing(self.states[k] for k in stuck)}.")
        result = self.from_graph(_like(self.matrix, moves), self.states)
        result.log_weight = -np.log(leaving) + (0.0 if self.log_weight is None else self.log_weight)
        return result

    def simulate(
        self, draws: int = 1000, *, chains: int = 1, start: Any = None, random_seed: Any = None
    ) -> Any:
        """Return paths as a trace with the variable ``state``, weighted if the chain is.

        Each path's first draw is ``start``: a state, a law, or by default the stationary law.
        """
        shape = (positive_integer("chains", chains), positive_integer("draws", draws))
        rng = np.random.default_rng(random_seed)
        law = self._law if start is None else self._initial(start)
        paths = np.empty(shape, dtype=np.int64)
        matrix = self._sparse
        paths[:, 0] = rng.choice(law.size, chains, p=law / law.sum())
        rows, columns = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
        simulate_paths(rows, columns, matrix.data, stream_of(rng), paths)
        states = np.array(self.states)[paths]
        coords = dict(zip(SAMPLE_DIMS, map(np.arange, shape)))
        dims = (*SAMPLE_DIMS, *(f"state_dim_{k}" for k in range(states.ndim - 2)))
        groups = {"posterior": xr.Dataset({"state": (dims, states)}, coords)}
        if self.log_weight is not None:
            groups["sample_stats"] = xr.Dataset(
                {"log_weight": (SAMPLE_DIMS, self.log_weight[paths])}, coords
            )
        return rebuild(None, groups)
