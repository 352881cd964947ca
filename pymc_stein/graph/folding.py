"""Compute a graph's fixed parts once, and guard what that assumes of the data."""

from collections.abc import Collection, Iterable

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.shape import Shape, Shape_i

from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.rewriting import frontier, substitute


def data_read(var: Variable) -> set[SharedVariable]:
    """Return the data on whose elements, and not just on whose shape, a variable depends."""
    found = set()
    pending = [var]
    seen = set()
    while pending:
        if (item := pending.pop()) in seen:
            continue
        seen.add(item)
        if isinstance(item, SharedVariable):
            found.add(item)
        elif item.owner is not None and not isinstance(item.owner.op, Shape | Shape_i):
            pending.extend(item.owner.inputs)
    return found


def fold(output: Variable, evaluator: Evaluator, live: Collection[Variable]) -> Variable:
    """Replace the fixed parts of a graph by their values, but for those that read ``live`` data."""

    def is_settled(var: Variable) -> bool:
        return evaluator.is_fixed(var) and data_read(var).isdisjoint(live)

    settled = [var for var in frontier([output], is_settled) if not isinstance(var, Constant)]
    values = {var: pt.constant(np.array(evaluator.value(var), var.dtype)) for var in settled}
    return substitute([output], values)[0]


def unchanged(data: Iterable[SharedVariable], frozen: Collection[Variable]) -> Variable:
    """Return whether some data still has today's shapes, and the ``frozen`` part today's values."""
    tests = [pt.constant(np.array(True))]
    for var in data:
        value = var.get_value()
        tests += [pt.eq(var.shape[k], length) for k, length in enumerate(value.shape)]
        if var in frozen:
            # Of the same length whatever the data's is, so that comparing them cannot raise.
            now, old = (
                (var.ravel(), value.ravel()) if isinstance(value, np.ndarray) else _parts(var)
            )
            now = pt.concatenate([now, old])[: old.size]
            tests.append((pt.eq(now, old) | (pt.isnan(now) & np.isnan(old))).all())
    return pt.stack(tests).all()


def _parts(matrix: SharedVariable) -> tuple[Variable, np.ndarray]:
    from pytensor.sparse import csm_properties

    value = matrix.get_value()
    old = np.concatenate([value.data, value.indices, value.indptr])
    return pt.concatenate(csm_properties(matrix)[:3]), old
