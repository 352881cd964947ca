"""Leave to PyTensor a graph that no program can run."""

import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable

from pymc_stein.graph.compiled import CompiledGraph
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.lock import COMPILING
from pymc_stein.graph.rewriting import flatten, stabilise, substitute

_FEW_ROWS = 300
"""PyTensor's Python mode gets through so many rows before its compiler would be done."""


class NoDerivative(NotImplementedError):
    """A derivative is wanted of an op that has none, even in PyTensor."""


def _pull_back(
    output: Variable, weights: Variable, variables: Sequence[Variable]
) -> list[Variable]:
    try:
        with COMPILING, warnings.catch_warnings(action="ignore"):
            return pt.grad((output * weights).sum(), list(variables), disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError) as error:
        raise NoDerivative(str(error)) from error


class Compiled:
    """What ``Interpreted`` is, from one function that PyTensor compiles when it is first needed.

    Attributes
    ----------
    uncovered : str
        The op for whose sake this is.
    """

    def __init__(
        self,
        uncovered: str,
        layout: Layout,
        outputs: Sequence[Variable],
        gradient: Sequence[Variable],
        check_bounds: bool,
        along: Sequence[Variable] | None = None,
        differentiated: int = 1,
    ) -> None:
        self.uncovered = uncovered
        # An input may itself be an expression, which rewriting would look through.
        blanks = {var: var.type(var.name) for var in layout.point}
        results = stabilise(substitute(outputs, blanks), check_bounds)
        results = substitute(results, {blank: var for var, blank in blanks.items()})
        for result in results[:differentiated] if gradient else []:
            results.append(flatten(_pull_back(result, pt.constant(1.0), gradient)))
        evaluator = Evaluator(layout.point)
        self.shapes = [evaluator.shape(result) for result in results]
        self._output = flatten(results)
        self._layout = layout
        if along is not None:
            # As in ``push_forward``. Far more of PyTensor's ops have a pull-back than have that.
            weights = pt.dvector("weights")
            direction = pt.dvector("direction")
            pulled = flatten(_pull_back(self._output, weights, along))
            [slopes] = _pull_back(pulled, direction, [weights])
            zeros = pt.zeros(evaluator.size(self._output), "float64")
            [self._output] = substitute([slopes], {weights: zeros})
            self._layout = Layout(
                layout.point | {direction: np.zeros(layout.positions(along).size)}
            )
        self._rows_seen = 0

    @cached_property
    def _native(self) -> CompiledGraph:
        return CompiledGraph(self._layout, self._output)

    @cached_property
    def _in_python(self) -> CompiledGraph:
        return CompiledGraph(self._layout, self._output, native=False)

    @property
    def handle(self) -> np.ndarray:
        """What a kernel needs to call the function."""
        with COMPILING:
            return self._native.handle

    @property
    def slow_ops(self) -> Sequence[str]:
        """The ops that run in Python although the function is compiled."""
        with COMPILING:
            return self._native.slow_ops

    def map(self, rows: np.ndarray, width: int) -> np.ndarray:
        """Evaluate at each row. The result has ``width`` columns."""
        with COMPILING:  # The first thread compiles for all.
            self._rows_seen += len(rows)
            worth_it = self._rows_seen > _FEW_ROWS or "_native" in self.__dict__
            graph = self._native if worth_it else self._in_python
        return graph.map(rows, width)
