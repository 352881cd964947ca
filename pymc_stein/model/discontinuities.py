"""Find where a log density jumps or ends, within reach of its draws.

The graph says where a break could be: wherever a comparison or an equality changes its outcome, a
rounding its result, or a root or logarithm meets zero. Each has a *marker* that changes there. The
search walks from the draws across each near one, and looks at the density on both sides.
"""

import itertools
import math
from collections.abc import Callable, Container, Iterator, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.gradients import without_gradients
from pymc_stein.graph.ops import inline, op_name
from pymc_stein.graph.program import Program
from pymc_stein.graph.ranges import Ranges
from pymc_stein.graph.rewriting import descendants
from pymc_stein.model.log_density import LogDensity

_COMPARISONS = {"GE", "GT", "LE", "LT"}
_ROUNDINGS = {"Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero", "IntDiv"}
_CHOICES = {"Argmax", "ArgSortOp", "SearchsortedOp"}
_EQUALITIES = {"EQ", "NEQ"}
_PLATEAUS = {"Max", "Min", "Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum", "Clip", "Abs"}
_PLATEAUS |= {"Sort", "SortOp"}
"""Without a comparison, only these make two smooth things equal on more than a thin set."""
_OPAQUE = {"Scan", "FromFunctionOp"}
_REACH = np.array([0.0, 0.25, 0.5, 1.0, 2.0, 3.0, 4.5, 6.0])
"""How far past the outermost draw to look, in standard deviations."""
_NEGLIGIBLE = 16.0
"""A break is harmless if the log density is this much below every draw's."""
_LEAST_JUMP = 1e-5
"""Branches that should meet can miss by less, where their constants are float32."""
_DRAWS = 256
_PROBES = 24
_HALVINGS = 36

Rows = Callable[[np.ndarray], np.ndarray]


def margins(
    expression: Variable, variables: Sequence[Variable], evaluator: Evaluator, domains: bool = True
) -> tuple[list[tuple[Variable, bool]], bool]:
    """Return what marks an expression's possible breaks, and whether it has ops that hide some.

    A marker comes with True if any change in it is a break, and False if a change of sign is.
    ``domains`` counts the ends of the domains of roots and logarithms too.
    """
    [expression] = inline([without_gradients(expression)], variables)
    reached = descendants([expression], variables)
    ranges = Ranges(evaluator)
    found = []
    opaque = False
    for node in toposort([expression]):
        moving = [v for v in node.inputs if v in reached and not evaluator.is_fixed(v)]
        if not any(getattr(var.type, "dtype", "").startswith("float") for var in moving):
            continue
        out = node.outputs[0]
        name = op_name(node.outputs[0])
        first = node.inputs[0]
        margin = None
        if name in _COMPARISONS:
            margin = first - node.inputs[1]
        elif name in {"Sign", "ArcTan2"}:
            margin = first
        elif domains and (name in {"Log", "Sqrt"} or (name == "Pow" and first in moving)):
            whole = name == "Pow" and _is_whole(node.inputs[1], evaluator)
            margin = None if whole else first
        elif domains and name == "Log1p":
            margin = first + 1
        elif name == "Mod":
            found.append((pt.floor(first / node.inputs[1]), True))
        elif name in _ROUNDINGS | _CHOICES or (name == "Cast" and "int" in out.dtype):
            found.append((out, True))
        elif (test := _equality(node)) is not None and _can_hold(test, reached, evaluator):
            found.append((test, True))
        opaque |= name in _OPAQUE or not type(node.op).__module__.startswith(("pytensor", "pymc"))
        if margin is not None and ranges.of(margin)[0] < 0 < ranges.of(margin)[1]:
            found.append((margin, False))
    return found, opaque


def _is_whole(var: Variable, evaluator: Evaluator) -> bool:
    return evaluator.is_fixed(var) and bool(np.all(evaluator.value(var) % 1 == 0))


def _equality(node: Apply) -> Variable | None:
    """Return the test of equality that a node makes. A number used as a truth value is one."""
    name = op_name(node.outputs[0])
    first = node.inputs[0]
    if name in _EQUALITIES:
        return node.outputs[0]
    as_truth = name == "Switch" or (name == "Cast" and node.outputs[0].dtype == "bool")
    return pt.neq(first, 0) if as_truth and first.dtype.startswith("float") else None


def _can_hold(test: Variable, reached: Container[Variable], evaluator: Evaluator) -> bool:
    """Tell whether an equality can hold on a whole region. PyMC's tests for infinity cannot."""
    sides = test.owner.inputs
    if any(evaluator.is_fixed(v) and not np.isfinite(evaluator.value(v)).any() for v in sides):
        return False
    return any(var in reached and op_name(var) in _PLATEAUS for var in ancestors(sides))


def is_continuous(expression: Variable, target: LogDensity) -> bool:
    """Tell whether the graph proves that an expression has no jump in the continuous variables."""
    found, opaque = margins(expression, target.continuous, Evaluator(target.layout.point), False)
    return not found and not opaque


def find_discontinuities(target: LogDensity, points: np.ndarray) -> list[str]:
    """Return the names of the terms in which the density breaks near some draws."""
    points = points[_outermost(points[:, target.positions])]

    def logp(rows: np.ndarray) -> np.ndarray:
        return np.nan_to_num(target.density(rows)[0], nan=-np.inf, neginf=-np.inf)

    names = []
    for name, function, stepped, opaque in target.remembered("margins", lambda: _markers(target)):
        broken = function is not None and _breaks(function, stepped, logp, points, target.positions)
        if broken or (opaque and _has_edge(logp, points, target.positions)):
            names.append(name)
    return names


def _markers(target: LogDensity) -> list[tuple[str, Program | None, np.ndarray, bool]]:
    evaluator = Evaluator(target.layout.point)
    result = []
    for name, term in target.terms.items():
        if set(target.continuous).isdisjoint(ancestors([term])):
            continue
        found, opaque = margins(term, target.continuous, evaluator)
        function = Program(target.layout, [var for var, _ in found]) if found else None
        sizes = [math.prod(shape) for shape in function.shapes] if function else []
        result.append((name, function, np.repeat([step for _, step in found], sizes), opaque))
    return result


def _outermost(position: np.ndarray) -> np.ndarray:
    """Choose a spread of draws, with those that reach furthest along the first coordinates."""
    ends = [position[:, :64].argmin(axis=0), position[:, :64].argmax(axis=0)]
    spread = np.linspace(0, len(position) - 1, min(_DRAWS, len(position))).astype(int)
    return np.unique(np.concatenate([spread, *ends]))


def _rays(
    points: np.ndarray, positions: np.ndarray, falling: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each column, yield the draw where it is lowest, and a step that lowers it by one sd."""
    centred = points[:, positions] - points[:, positions].mean(axis=0)
    for column in falling.T:
        z = (column - column.mean()) / column.std()
        start = points[column.argmin()]
        step = np.zeros(points.shape[1])
        step[positions] = -(z @ centred) / len(z)
        yield start, step
        # A margin such as a radius has no linear trend, and falls away from the centre.
        step = np.zeros(points.shape[1])
        step[positions] = centred[column.argmin()] / 3
        yield start, step


def _breaks(
    function: Rows, stepped: np.ndarray, logp: Rows, points: np.ndarray, positions: np.ndarray
) -> bool:
    points = points[:: max(len(points) * stepped.size // 20_000_000, 1)]
    values = function(points)
    states = np.where(stepped, values, values > 0)
    segments = []  # Each has two ends, and the marker that it is about.
    crossed = np.flatnonzero((states != states[0]).any(axis=0))
    for column in crossed[:: max(crossed.size // _PROBES, 1)]:
        firsts = np.unique(states[:, column], return_index=True)[1]
        for one, other in list(itertools.pairwise(firsts))[:: max(firsts.size // 8, 1)]:
            end = points[one].copy()  # The discrete variables stay as they are.
            end[positions] = points[other, positions]
            segments.append((points[one], end, column))
    with np.errstate(all="ignore"):
        distance = np.where(stepped, 0.0, np.abs(values).min(axis=0) / values.std(axis=0))
    near = np.argsort(distance)[: np.count_nonzero(distance < 2 * _REACH[-1])]
    # Markers with no margin all seem near, and must not crowd out those that are.
    for column in np.append(near[stepped[near]][:_PROBES], near[~stepped[near]][:_PROBES]):
        axes = points[:, positions[:_PROBES]]  # A rounding has no margin, so look along these.
        falling = np.column_stack([axes, -axes]) if stepped[column] else np.abs(values[:, [column]])
        for start, step in _rays(points, positions, falling):
            path = start + _REACH[:, None] * step
            segments += [(one, other, column) for one, other in itertools.pairwise(path)]
    if not segments:
        return False
    inner, outer, columns = map(np.array, zip(*segments))

    def state(rows: np.ndarray, which: np.ndarray) -> np.ndarray:
        own = function(rows)[np.arange(len(rows)), columns[which]]
        return np.where(stepped[columns[which]], own, own > 0)

    parts = np.array_split(np.arange(len(inner)), len(inner) * stepped.size // 20_000_000 + 1)
    floor = _floor(logp, points)
    return any(_jumps(state, logp, inner[part], outer[part], part, floor) for part in parts)


def _floor(logp: Rows, points: np.ndarray) -> float:
    return float(logp(points).min() - _NEGLIGIBLE)


def _has_edge(logp: Rows, points: np.ndarray, positions: np.ndarray) -> bool:
    """Look along the coordinates for a place where the density ends."""
    axes = points[:, positions[:100]]
    rays = list(_rays(points, positions, np.column_stack([axes, -axes])))
    starts = np.array([start for start, _ in rays])
    ends = starts + _REACH[-1] * np.array([step for _, step in rays])
    return _jumps(
        lambda rows, _: np.isfinite(logp(rows)),
        logp,
        starts,
        ends,
        np.arange(len(ends)),
        _floor(logp, points),
    )


def _jumps(
    state: Callable,
    logp: Rows,
    inner: np.ndarray,
    outer: np.ndarray,
    which: np.ndarray,
    floor: float,
) -> bool:
    """Close in on a change of state along each segment, and tell whether the density jumps."""
    origin = state(inner, which)
    differs = state(outer, which) != origin
    if not differs.any():
        return False
    inner, outer, origin, which = (part[differs] for part in (inner, outer, origin, which))
    change = np.zeros(len(inner))
    for halving in range(_HALVINGS):
        middle = (inner + outer) / 2
        same = (state(middle, which) == origin)[:, None]
        inner, outer = np.where(same, middle, inner), np.where(same, outer, middle)
        if halving == _HALVINGS - 8:
            with np.errstate(invalid="ignore"):
                change = np.abs(logp(inner) - logp(outer))
    near, far = logp(inner), logp(outer)
    with np.errstate(invalid="ignore"):
        # Across a steep slope the difference shrinks with the segment. Across a jump it stays.
        jump = np.abs(near - far) >= np.maximum(change / 4, _LEAST_JUMP + 1e-12 * np.abs(floor))
    return bool((jump & (np.maximum(near, far) > floor)).any())
