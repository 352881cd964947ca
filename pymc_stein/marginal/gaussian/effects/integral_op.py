"""The integral over Gaussian effects as a PyTensor op, which runs their system's own program."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

from pymc_stein.graph.gradients import WithGradient
from pymc_stein.graph.program import Translation, translates
from pymc_stein.graph.program.cells import Cells
from pymc_stein.graph.pytensor_internals import register_uncached_for_numba
from pymc_stein.marginal.gaussian.effects.system import System


class Integrate(Op):
    """From the other variables, end to end: the log of the integral, and then its gradient."""

    def __init__(self, system: Callable[[], System]) -> None:
        self.system = system

    def make_node(self, point: Variable) -> Apply:
        """Apply the op."""
        return Apply(self, [point], [pt.dvector()])

    def at(self, point: np.ndarray) -> np.ndarray:
        """Return the op's result."""
        return self.system().integral(point[None])[0]

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        """Run the program."""
        outputs[0][0] = self.at(inputs[0])


def log_integral(system: Callable[[], System], point: Variable) -> Variable:
    """Return the log of the integral, which has a gradient in the point."""
    both = Integrate(system)(point)
    return WithGradient()(both[0], point, pt.specify_shape(both[1:], point.type.shape))


@register_uncached_for_numba(Integrate)
def _for_numba(op: Integrate, **kwargs: Any) -> Any:
    """Go back to Python, since the program's addresses cannot be kept in PyTensor's cache."""

    def at(point: np.ndarray) -> np.ndarray:
        return op.at(point)

    @numba.njit
    def integrate(point: np.ndarray) -> np.ndarray:
        with numba.objmode(result="float64[:]"):
            result = at(point)
        return result

    return integrate


@translates(Integrate)
def _as_call(graph: Translation, node: Apply) -> Cells:
    return node.op.system().integral.record_with_gradient(graph.tape, graph.cells(node.inputs[0]))
