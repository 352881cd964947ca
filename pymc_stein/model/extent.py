"""What the model alone says about the values that a statistic can take."""

from typing import NamedTuple

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_stein.factors.sites import is_discrete
from pymc_stein.factors.supports import support
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.fixed_elements import fixed_elements
from pymc_stein.graph.ops import op_name
from pymc_stein.graph.ranges import Range, Ranges
from pymc_stein.model.log_density import with_observations
from pymc_stein.model.natural import ends
from pymc_stein.model.statistic import Statistic, read_variables
from pymc_stein.traces.draws import Draws

_BENDS = {"Abs", "Clip", "Max", "Min", "Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum"}
_BENDS |= {"Sign", "Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero", "SortOp"}


class Extent(NamedTuple):
    """For each element. A bound that moves with other variables is taken at the first draw."""

    low: np.ndarray
    high: np.ndarray
    mixed: np.ndarray
    """Whether it depends on a discrete variable."""
    fixed: np.ndarray
    """Whether it depends on no variable."""


def extent_of(statistic: Statistic, draws: Draws, model: Model | None) -> Extent:
    """Read the statistic's graph. Nothing is known of a part that has none."""
    size = statistic.size
    result = Extent(np.full(size, -np.inf), np.full(size, np.inf), *np.zeros((2, size), bool))
    if model is None:
        return result
    for part in statistic.parts:
        if part.expression is None or not part.size:
            continue
        [expression] = with_observations(model, [part.expression])
        try:
            found = _read(expression, draws, model)
        except (ValueError, IndexError):  # The trace lacks a variable, or has only a part of it.
            continue
        if found[-1].size == part.size:
            for whole, own in zip(result, found):
                whole[part.columns] = own
    return result


def branching(statistic: Statistic, model: Model | None) -> np.ndarray:
    """Tell which elements have a jump or a kink in some continuous variable."""
    result = np.zeros(statistic.size, dtype=bool)
    for part in statistic.parts:
        if model is not None and part.expression is not None:
            result[part.columns] = _branches(part.expression, model)
    return result


def _branches(expression: Variable, model: Model) -> bool:
    moving = {rv for rv in model.free_RVs if not is_discrete(rv)}
    for node in toposort([expression], model.basic_RVs):
        output = node.outputs[0]
        if moving.isdisjoint(node.inputs) or op_name(output) in {"Shape", "Shape_i"}:
            continue
        if op_name(output) in _BENDS or not getattr(output, "dtype", "f").startswith("f"):
            return True
        moving.update(node.outputs)
    return False


def _read(expression: Variable, draws: Draws, model: Model) -> tuple:
    graph = set(ancestors([expression]))
    example = read_variables([rv for rv in model.free_RVs if rv in graph], draws, model, {})
    point = {model[name]: np.asarray(value, model[name].dtype) for name, value in example.items()}
    evaluator = Evaluator(point)
    direct = set(ancestors([expression], blockers=point))
    known = {rv: _bounds(rv, model, evaluator) for rv in point if rv in direct}
    low, high = Ranges(evaluator, known).of(expression)
    return low, high, any(map(is_discrete, known)), fixed_elements(expression, evaluator).ravel()


def _bounds(rv: Variable, model: Model, evaluator: Evaluator) -> Range:
    transform = model.rvs_to_transforms.get(rv)
    if type(transform).__name__ == "SimplexTransform":
        return 0.0, 1.0
    if is_discrete(rv):
        found = support(rv, evaluator)
        return np.min(found.lower), np.max(found.upper)
    low, high = ends(rv, transform, evaluator)
    return low.min(), high.max()
