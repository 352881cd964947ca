"""Expressions of a layout's variables, as a function from rows to rows."""

from collections.abc import Sequence
from math import prod

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_stein.graph.data import Current
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program.builder import Interpreted
from pymc_stein.graph.program.fallback import Compiled
from pymc_stein.graph.program.operations import NotCovered
from pymc_stein.native.calls import as_rows

Function = Interpreted | Compiled


class Program:
    """Evaluates a graph, with its derivatives, and compiles nothing for it.

    It is built when it is first used, and again when the data that it reads has changed, or in
    another process. A graph with an op that is not covered is compiled by PyTensor instead.

    An element is NaN where PyTensor would raise at that point alone: for an index out of range, a
    failed assertion or a singular matrix. A zero in the data makes a product zero, even with
    infinity. Derivatives are those of the value that is computed, whatever ``zero_grad`` or an
    override may say.

    Parameters
    ----------
    layout : Layout
        The variables that a row holds, of any type, with their shapes.
    outputs : sequence of TensorVariable
        The arrays to compute. They need no rewriting first.
    gradient : sequence of TensorVariable
        If any, one more output follows: the gradient in these of the sum of the first output, as
        one vector.
    check_bounds : bool
        Whether a distribution's invalid parameters give minus infinity, or are not checked.
    differentiated : int
        How many of the first outputs have such a gradient, each its own.
    strict : bool
        Whether an index out of range or a failed assertion raises, as in PyTensor. A comparison
        would hide their NaN. A row that holds a NaN then gives NaN throughout.

    Raises
    ------
    NoDerivative
        On first use, if a derivative is wanted that PyTensor does not have either.

    Examples
    --------
    >>> import numpy as np
    >>> import pytensor.tensor as pt
    >>> from pymc_stein.graph.layout import Layout
    >>> x = pt.dvector("x")
    >>> program = Program(Layout({x: np.zeros(2)}), [(x**2).sum()], gradient=[x])
    >>> program(np.array([[1.0, 3.0]]))
    array([[10.,  2.,  6.]])
    """

    def __init__(
        self,
        layout: Layout,
        outputs: Sequence[Variable],
        gradient: Sequence[Variable] = (),
        check_bounds: bool = True,
        *,
        differentiated: int = 1,
        strict: bool = False,
    ) -> None:
        self.layout = layout
        self._outputs = [pt.as_tensor(output) for output in outputs]
        self._gradient = list(gradient)
        self._check_bounds = check_bounds
        self._differentiated = differentiated
        self._strict = strict
        self._functions: dict[tuple[Variable, ...] | None, Current[Function]] = {}

    def function(self, along: Sequence[Variable] | None = None) -> Function:
        """Return what runs the program, or its slopes, for the data as it is now.

        Its ``handle`` serves kernels, in any thread, for as long as the caller keeps the result.
        """
        key = None if along is None else tuple(along)
        if key not in self._functions:
            self._functions[key] = Current(self._outputs)
        return self._functions[key].get(lambda: self._build(key))

    def _build(self, along: Sequence[Variable] | None) -> Function:
        arguments = (self.layout, self._outputs, self._gradient, self._check_bounds, along)
        try:
            return Interpreted(*arguments, self._differentiated, self._strict)
        except NotCovered as error:
            uncovered = str(error)
        return Compiled(uncovered, *arguments, self._differentiated)

    @property
    def handle(self) -> np.ndarray:
        """What a kernel needs to call the program. Ask again after the data may have changed."""
        return self.function().handle

    @property
    def uncovered(self) -> str | None:
        """The op that makes PyTensor compile this graph, if there is one."""
        return self.function().uncovered

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """The outputs' shapes."""
        return self.function().shapes

    @property
    def width(self) -> int:
        """The number of elements in all outputs."""
        return sum(map(prod, self.shapes))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Return the joined outputs at each row, as doubles."""
        rows = _checked(rows, self.layout.size, "rows")
        if not self._strict or not np.isnan(rows).any():
            return _map(self.function(), rows)
        known = ~np.isnan(rows).any(axis=1)
        result = np.full((len(rows), self.width), np.nan)
        result[known] = _map(self.function(), rows[known])
        return result

    def arrays(self, rows: np.ndarray) -> list[np.ndarray]:
        """Return each output in its own shape, as doubles, with the rows as the first axis."""
        shapes = self.shapes
        parts = np.split(self(rows), np.cumsum([prod(shape) for shape in shapes]), axis=1)
        return [part.reshape(len(rows), *shape) for part, shape in zip(parts, shapes)]

    def slopes(
        self, rows: np.ndarray, directions: np.ndarray, along: Sequence[Variable]
    ) -> np.ndarray:
        """Return the exact derivative of the joined outputs at each row, along a direction.

        ``directions`` has a number for each element of the variables in ``along``: the same for all
        rows, or a row of them for each.
        """
        rows = _checked(rows, self.layout.size, "rows")
        size = self.layout.positions(along).size
        directions = _checked(np.atleast_2d(directions), size, "directions")
        extended = np.hstack([rows, np.broadcast_to(directions, (len(rows), size))])
        return _map(self.function(along), extended)


def _checked(rows: np.ndarray, size: int, name: str) -> np.ndarray:
    if np.ndim(rows) != 2 or np.shape(rows)[1] != size:
        raise ValueError(
            f"The {name} must have {size} columns, but have the shape {np.shape(rows)}."
        )
    return rows


def _map(function: Function, rows: np.ndarray) -> np.ndarray:
    width = sum(map(prod, function.shapes))
    return function.map(as_rows(rows), width)
