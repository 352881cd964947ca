"""An op that passes a number on, and warns once in each process if it is ever too large."""

from functools import cache
from typing import Any

import numba
import numpy as np
from pytensor.compile import optdb
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from pymc_stein.graph.pytensor_internals import register_for_numba
from pymc_stein.messages import warn


@cache
def _sound(message: str) -> None:
    warn(message)


class Alarm(Op):
    """Return a scalar, with a warning if it is above a limit. JAX leaves the warning out."""

    __props__ = ("limit", "message")

    def __init__(self, limit: float, message: str) -> None:
        self.limit = limit
        self.message = message

    def make_node(self, value: Variable) -> Apply:
        """Apply the op."""
        return Apply(self, [value], [value.type()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        """Compare the value with the limit."""
        outputs[0][0] = np.array(inputs[0])
        if inputs[0] > self.limit:
            _sound(self.message)


@register_for_numba(Alarm)
def _for_numba(op: Alarm, **kwargs: Any) -> Any:
    limit, message = op.limit, op.message

    @numba.njit
    def alarm(value: np.ndarray) -> np.ndarray:
        if value.item() > limit:
            with numba.objmode():
                _sound(message)
        return value.copy()

    return alarm


@node_rewriter([Alarm])
def _silence(fgraph: Any, node: Apply) -> list[Variable]:
    return node.inputs


optdb.register("pymc_stein_no_alarm_for_jax", in2out(_silence), "jax", position=0.9)
