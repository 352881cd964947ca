"""Evaluate light expressions at many points, without waiting for a compiler."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise

from pymc_stein.graph.compiled import CompiledGraph
from pymc_stein.graph.evaluation import Evaluator, has_array_form
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.lock import COMPILING
from pymc_stein.graph.ops import inline
from pymc_stein.graph.rewriting import rewritten

_CELLS = 8_000_000
_FEW_ROWS = 300
_TRIED = 3
_LOOP = 5000
"""An op that NumPy runs row by row costs as much as this many numbers."""


class BatchedFunction:
    """Expressions of a layout's variables, as a function from rows to rows.

    NumPy runs the graph on whole blocks where every op has an array form and a fixed shape. Other
    graphs are interpreted for the first few rows, and compiled once there are many.
    """

    def __init__(self, layout: Layout, outputs: Sequence[Variable]) -> None:
        self.layout = layout
        self._outputs = rewritten(map(pt.as_tensor, outputs), _unwrap)
        evaluator = Evaluator(layout.point)
        self.shapes = [np.shape(evaluator.value(output)) for output in self._outputs]
        self.width = sum(int(np.prod(shape)) for shape in self.shapes)
        graph = list(ancestors(self._outputs))
        self._used = [var for var in layout.point if var in set(graph)]
        dense = [var for var in graph if isinstance(var.type, pt.TensorType)]
        cells = sum(evaluator.size(var) for var in dense if not evaluator.is_fixed(var))
        self._cells = cells
        self._step = max(_CELLS // max(cells, 1), 1)
        self._batched = self._vectorise()
        if self._batched is not None and not self._agrees(evaluator):
            self._batched = None
        self._compiled: CompiledGraph | None = None
        self._rows_seen = 0

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_compiled": None}

    @cached_property
    def cost(self) -> float:
        """About how many numbers NumPy touches for one row, or infinity if it has no blocks."""
        if self._batched is None:
            return np.inf
        nodes = [node for node in toposort(self._batched[1]) if isinstance(node.op, Blockwise)]
        return self._cells + _LOOP * sum(not has_array_form(node) for node in nodes)

    def _vectorise(self) -> tuple[list[Variable], list[Variable]] | None:
        shapes = [self.layout.point[var].shape for var in self._used]
        inputs = [pt.tensor(dtype=v.dtype, shape=(None, *s)) for v, s in zip(self._used, shapes)]
        opened = rewritten(inline(self._outputs, self._used, rows_too=True), _unwrap)
        # A batch takes its shapes from the first row, so ``x[:k]`` would be wrong in the others.
        if not all(map(Evaluator(self.layout.point).has_fixed_shape, ancestors(opened))):
            return None
        try:
            outputs = vectorize_graph(opened, dict(zip(self._used, inputs)))
        except (NotImplementedError, TypeError, ValueError):
            return None
        return (inputs, outputs) if all(map(_is_quick, toposort(outputs))) else None

    def _agrees(self, evaluator: Evaluator) -> bool:
        """Try the batched graph, since PyTensor mishandles some shapes that it does not know."""
        expected = np.concatenate([np.ravel(evaluator.value(output)) for output in self._outputs])
        try:
            found = self._evaluate(np.tile(self.layout.example, (_TRIED, 1)))
        except (ValueError, IndexError, AssertionError):
            return False
        room = 1e-5 * np.abs(expected[np.isfinite(expected)], dtype=float).max(initial=1.0)
        return np.allclose(found, expected.astype(float), 0.0, room, equal_nan=True)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Return the joined outputs at each row."""
        self._rows_seen += len(rows)
        if self._batched is None and self._rows_seen > _FEW_ROWS:
            with COMPILING:  # The first thread compiles for all.
                self._compiled = self._compiled or self.layout.compile(self._outputs)
            return self._compiled.map(rows, self.width)
        result = np.empty((len(rows), self.width))
        step = 1 if self._batched is None else self._step
        for k in range(0, len(rows), step):
            result[k : k + step] = self._evaluate(rows[k : k + step])
        return result

    def arrays(self, rows: np.ndarray) -> list[np.ndarray]:
        """Return each output in its own shape, with the rows as the first axis."""
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes])
        parts = zip(np.split(self(rows), ends[:-1], axis=1), self.shapes)
        return [part.reshape(len(rows), *shape) for part, shape in parts]

    def _evaluate(self, rows: np.ndarray) -> np.ndarray:
        values = self.layout.split(rows, self._used)
        if self._batched is None:
            outputs = self._outputs
            evaluator = Evaluator({var: value[0, ...] for var, value in values.items()})
        else:
            inputs, outputs = self._batched
            evaluator = Evaluator(dict(zip(inputs, values.values())))
        parts = [
            np.broadcast_to(evaluator.value(output), (len(rows), *shape)).reshape(len(rows), -1)
            for output, shape in zip(outputs, self.shapes)
        ]
        return np.concatenate(parts, axis=1)


def _unwrap(node: Any, inputs: list[Variable]) -> Variable | None:
    """Drop a view or an assertion, which NumPy would have to run row by row."""
    return inputs[0] if isinstance(node.op, ViewOp | CheckAndRaise) else None


def _is_quick(node: Any) -> bool:
    """Allow NumPy's loop over rows for one-off ops, which still beats a compiler's start."""
    if isinstance(node.op, Blockwise):
        return type(node.op.core_op).__name__ != "Scan"
    return has_array_form(node)
