"""Variable elimination as a PyTensor op, for every backend."""

import itertools
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from pymc_stein.graph.program import Translation, translates
from pymc_stein.graph.pytensor_internals import register_for_numba
from pymc_stein.marginal.discrete import elimination, transfer_kernel
from pymc_stein.marginal.discrete.elimination import Schedule
from pymc_stein.marginal.discrete.elimination_rule import record_sum
from pymc_stein.marginal.discrete.kernels import kernels_for

_SERIAL = itertools.count()
"""Older releases of nutpie refuse a model in which two shared variables have one name."""


class Eliminate(Op):
    """From the tables and their packed schedule: the log of the sum, and each entry's belief."""

    __props__ = ("by_transfers",)

    def __init__(self, by_transfers: bool = False) -> None:
        self.by_transfers = by_transfers

    def kernel(self) -> Any:
        """Return the compiled kernel."""
        return (transfer_kernel if self.by_transfers else elimination).total_and_beliefs()

    def make_node(self, tables: Variable, packed: Variable) -> Apply:
        """Apply the op."""
        return Apply(self, [tables, packed], [pt.dscalar(), tables.type()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        """Call the kernel."""
        tables, packed = map(np.ascontiguousarray, inputs)
        if tables.size != packed[1] - packed[0]:
            raise ValueError("The tables do not have the size that the sum was planned for.")
        outputs[1][0] = beliefs = np.empty_like(tables)
        addresses = (array.ctypes.data for array in (packed, tables, beliefs))
        outputs[0][0] = np.asarray(self.kernel().ctypes(*addresses))


def eliminate(tables: Variable, schedule: Schedule) -> tuple[Variable, Variable]:
    """Return the log of the sum over all states, and its derivative in each entry."""
    # As data, the schedule stays out of the machine code and out of its key in the cache.
    kernels = kernels_for(schedule)
    packed = kernels.packed
    name = f"schedule_{next(_SERIAL)}"
    return Eliminate(kernels.by_transfers)(
        tables, pytensor.shared(packed, name, shape=packed.shape)
    )


def _unpacked(packed: np.ndarray) -> Schedule:
    return Schedule(*np.split(packed.astype(np.int64), packed[: packed[0]])[1:-1])


@register_for_numba(Eliminate)
def _for_numba(op: Eliminate, **kwargs: Any) -> Any:
    """Call the kernel by name, so that no model compiles it again and no cache holds an old one."""
    external = op.kernel().external

    @numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
    def total(tables: np.ndarray, packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        entries, steps = np.ascontiguousarray(tables), np.ascontiguousarray(packed)
        if entries.size != steps[1] - steps[0]:
            raise ValueError("The tables do not have the size that the sum was planned for.")
        beliefs = np.empty(entries.size)
        result = np.asarray(external(steps.ctypes, entries.ctypes, beliefs.ctypes))
        return result, beliefs

    return total


@node_rewriter([Eliminate])
def _as_tensor_ops(fgraph: Any, node: Apply) -> list[Variable] | None:
    """Write a sum over sites that share no factor in ops that JAX has."""
    tables, packed = node.inputs
    data = packed.get_value() if hasattr(packed, "get_value") else packed.data
    s = _unpacked(data)
    if s.law_start.size > 1:
        raise NotImplementedError(
            "JAX can sum only sites that are independent given the parameters. Sample this model "
            "with nutpie's or PyMC's NUTS."
        )
    digit = np.arange(np.diff(s.row_start).max())
    spare = s.row_start[-1]
    slot = s.row_start[:-1, None] + digit
    inside = slot < s.row_start[1:, None]
    entries = pt.switch(tables < np.inf, tables, -np.inf)
    rows = pt.zeros(spare + 1, "float64")[s.target].inc(entries)[np.minimum(slot, spare)]
    rows = pt.switch(inside, rows, -np.inf)
    totals = pt.logsumexp(rows, axis=1, keepdims=True)
    laws = pt.concatenate([pt.exp(rows - totals).ravel()[np.flatnonzero(inside)], np.zeros(1)])
    return [totals.sum(), pt.specify_shape(laws[s.target], tables.type.shape)]


optdb.register("pymc_stein_sums_for_jax", in2out(_as_tensor_ops), "jax", position=0.9)


@translates(Eliminate)
def _as_instructions(graph: Translation, node: Apply) -> tuple[np.ndarray, np.ndarray]:
    tables = graph.cells(node.inputs[0])
    schedule = _unpacked(graph.value(node.inputs[1], node))
    if tables.size != schedule.target.size:
        raise ValueError("The tables do not have the size that the sum was planned for.")
    return record_sum(graph.tape, schedule, tables)
