"""The layout of ``FactorState.work``, the one array of doubles that the kernels work in."""

from collections.abc import Iterable, Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.rewriting import section


class Workspace:
    """Gives each array its place, in four consecutive parts.

    =========  ==================================  ==================================
    part       holds                               is written
    =========  ==================================  ==================================
    sites      site ``i``'s value at place ``i``   by each move
    cuts       the running sums                    by each move
    fixed      tables and the like, of data alone  here, and when the data changes
    moving     those of other variables too        by one function, when those change
    =========  ==================================  ==================================

    Attributes
    ----------
    array : ndarray
    cuts_end, moving_start : int
        Where the cuts end, and where the last part starts. The kernels need no more than these.
    moving : list of TensorVariable
        The arrays of the last part, in order.
    """

    def __init__(
        self,
        sites: Layout,
        cuts: Sequence[Variable],
        stored: Iterable[Variable],
        evaluator: Evaluator,
    ) -> None:
        stored = list(dict.fromkeys(stored))
        self._fixed = [var for var in stored if evaluator.is_fixed(var)]
        self.moving = [var for var in stored if not evaluator.is_fixed(var)]
        arrays = [*sites.slices, *cuts, *self._fixed, *self.moving]
        starts = np.cumsum([0, *map(evaluator.size, arrays)]).tolist()
        self._places = {var: (at, evaluator.shape(var)) for var, at in zip(arrays, starts)}
        self.cuts_end = starts[len(sites.slices) + len(cuts)]
        self.moving_start = starts[len(arrays) - len(self.moving)]
        self.array = np.zeros(starts[-1])
        self._write(evaluator, [*sites.slices, *stored])

    def start(self, var: Variable) -> int:
        """Return where an array begins."""
        return self._places[var][0]

    def shape(self, var: Variable) -> tuple[int, ...]:
        """Return an array's shape."""
        return self._places[var][1]

    def sections(self, x: Variable, variables: Iterable[Variable]) -> dict[Variable, Variable]:
        """Return some arrays as expressions of a symbolic workspace."""
        return {var: section(x, *self._places[var], var.dtype) for var in variables}

    def refresh(self, evaluator: Evaluator) -> None:
        """Write the fixed part again, from new data."""
        self._write(evaluator, self._fixed)

    def _write(self, evaluator: Evaluator, variables: list[Variable]) -> None:
        for var in variables:
            value = np.ravel(evaluator.value(var))
            self.array[self.start(var) : self.start(var) + value.size] = value
