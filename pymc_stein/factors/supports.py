"""The values that a variable can take, read from its distribution and from those inside it."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors

from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.gate import copied_inputs
from pymc_stein.graph.loops import first_step
from pymc_stein.graph.ops import inner_graph, op_name
from pymc_stein.graph.subscripts import subscript

# For each bounded distribution, the positions of the parameters that are its two ends.
_ENDS = {
    "BinomialRV": (None, 0),
    "BetaBinomialRV": (None, 0),
    "DiscreteUniformRV": (0, 1),
    "HyperGeometricRV": (None, 2),
    "DiracDeltaRV": (0, 0),
}
_COUNTS = {"PoissonRV", "NegBinomialRV", "GeometricRV", "DiscreteWeibullRV"}
_MULTINOMIALS = {"MultinomialRV", "DirichletMultinomialRV"}
_FIXED_SUMS = ("Multinomial", "DirichletRV", "StickBreakingWeightsRV", "ZeroSumNormalRV")


@dataclass(frozen=True)
class Support:
    """Bounds on a variable's elements. An end that moves with other variables may be infinite."""

    lower: Any = -np.inf
    upper: Any = np.inf
    finite: bool = False
    ordered: bool = True


def _parts(rv: Variable) -> list[Variable]:
    """Return the variables from which a wrapper takes each of its values."""
    node = rv.owner
    name = op_name(rv)
    if node is None:
        return []
    if name in {"MixtureRV", "MarginalMixtureRV", "_HurdleRV"}:
        return list(node.inputs[2:])
    if name == "PartialObservedRV":
        return node.inputs[:1]
    if name.startswith("CustomDist") or name == "CustomSymbolicDistRV":
        return [inner_graph(node)[node.outputs.index(rv)]] if hasattr(node.op, "fgraph") else []
    places = [0] if name == "Cast" else copied_inputs(node)
    parts = [node.inputs[k] for k in places]
    return parts if all(np.can_cast(part.type.dtype, rv.type.dtype) for part in parts) else []


def has_fixed_sum(rv: Variable) -> bool:
    """Tell whether a variable's elements, like a multinomial's, cannot change one at a time."""
    if any(kind in op_name(rv) for kind in _FIXED_SUMS):
        return True
    parts = _parts(rv)
    if parts and hasattr(rv.owner.op, "fgraph") and parts[0] not in rv.owner.inputs:
        # A custom distribution may shift or scale one before it returns it.
        parts = list(set(ancestors(parts, rv.owner.inputs)) - set(rv.owner.inputs))
    return any(map(has_fixed_sum, parts))


def row_total(rv: Variable) -> Variable | None:
    """Return what each row of a multinomial adds up to, or None for any other variable."""
    return rv.owner.inputs[2] if op_name(rv) in _MULTINOMIALS else None


def has_fixed_total(rv: Variable, evaluator: Evaluator) -> bool:
    """Tell whether a variable is a multinomial whose totals no other variable changes."""
    return (total := row_total(rv)) is not None and evaluator.is_fixed(total)


def trials(rv: Variable) -> Variable | None:
    """Return the number that a count of successes cannot pass, or None for any other variable."""
    is_binomial = op_name(rv) in {"BinomialRV", "BetaBinomialRV"}
    return rv.owner.op.dist_params(rv.owner)[0] if is_binomial else None


_KNOWN: WeakKeyDictionary[Evaluator, dict[Variable, Support]] = WeakKeyDictionary()
"""In a chain of counts, each reads all the earlier ones, and by ever more paths."""


def support(rv: Variable, evaluator: Evaluator) -> Support:
    """Return bounds that hold a discrete random variable's support."""
    known = _KNOWN.setdefault(evaluator, {})
    if rv not in known:
        known[rv] = _support(rv, evaluator)
    return known[rv]


def _support(rv: Variable, evaluator: Evaluator) -> Support:
    node = rv.owner
    name = op_name(rv)
    if evaluator.is_fixed(rv):
        value = np.asarray(evaluator.fixed_value(rv), dtype=float)
        return Support(np.floor(value), np.ceil(value), bool(np.isfinite(value).all()))
    if name == "BernoulliRV" or rv.type.dtype == "bool":
        return Support(0, 1, True, False)
    if name == "CategoricalRV":
        return Support(0, evaluator.shape(node.op.dist_params(node)[0])[-1] - 1, True, False)
    if name == "DiscreteMarkovChainRV":
        return Support(0, evaluator.shape(node.inputs[0])[-1] - 1, True, False)
    if name in _COUNTS:
        return Support(0)
    if (total := row_total(rv)) is not None:
        return Support(0, np.expand_dims(_bound(total, evaluator).upper, -1), True)
    if name in _ENDS:
        low, high = _ENDS[name]
        params = node.inputs[1:] if name == "DiracDeltaRV" else node.op.dist_params(node)
        lower = 0 if low is None else _bound(params[low], evaluator).lower
        return Support(lower, _bound(params[high], evaluator).upper, True)
    if name in {"TruncatedRV", "CensoredRV"}:
        return _clipped(node, evaluator)
    if name == "Floor":  # Its bounds are rounded outwards already.
        return support(node.inputs[0], evaluator)
    if name in {"Add", "Sub"} and rv.type.dtype == "int64":
        return _added([_union([support(item, evaluator)]) for item in node.inputs], name)
    if (step := _step_of_chain(rv, evaluator)) is not None:
        return Support(0, np.max(support(step, evaluator).upper), True, False)
    return _union([support(part, evaluator) for part in _parts(rv)])


def _added(parts: list[Support], name: str) -> Support:
    ends = [(part.lower, part.upper) for part in parts]
    if name == "Sub":
        ends[1] = (-parts[1].upper, -parts[1].lower)
    lower, upper = map(sum, zip(*ends))
    return Support(lower, upper, all(part.finite for part in parts))


def _step_of_chain(rv: Variable, evaluator: Evaluator) -> Variable | None:
    """Return one step of a loop that draws labels, whose values are the same at every step."""
    start = 0
    if op_name(rv) == "Subtensor" and op_name(rv.owner.inputs[0]) == "Scan":
        index = subscript(rv.owner)[0]
        if not isinstance(index, slice) or index.start is None or index.step is not None:
            return None
        if not evaluator.is_fixed(index.start):
            return None
        start = int(evaluator.fixed_value(index.start))
        rv = rv.owner.inputs[0]
    if op_name(rv) != "Scan" or (step := first_step(rv)) is None:
        return None
    # A result begins with the loop's initial values, which can be anything.
    info = rv.owner.op.info
    taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
    place = rv.owner.outputs.index(rv)
    if start < (-min(taps[place]) if place < len(taps) else 0):
        return None
    return step if op_name(step) in {"BernoulliRV", "CategoricalRV"} else None


def _union(parts: list[Support]) -> Support:
    if not parts:
        return Support()
    return Support(
        min(np.asarray(part.lower, float).min(initial=np.inf) for part in parts),
        max(np.asarray(part.upper, float).max(initial=-np.inf) for part in parts),
        all(part.finite for part in parts),
        any(part.ordered for part in parts),
    )


def _bound(bound: Variable, evaluator: Evaluator) -> Support:
    """Return how far a parameter can reach: for each element if it is fixed, and else for all."""
    while op_name(bound) == "Cast" and bound.dtype == "int64" and not evaluator.is_fixed(bound):
        [bound] = bound.owner.inputs
    found = support(bound, evaluator)
    return found if evaluator.is_fixed(bound) else _union([found])


def _clipped(node: Apply, evaluator: Evaluator) -> Support:
    *inputs, low, high = node.inputs
    low, high = _bound(low, evaluator), _bound(high, evaluator)
    if hasattr(node.op, "base_rv_op"):  # Truncated keeps its base's op, and all of its inputs.
        base = support(node.op.base_rv_op.make_node(*inputs).default_output(), evaluator)
        lower = np.maximum(base.lower, low.lower)
        upper = np.minimum(base.upper, high.upper)
    else:  # Censoring can put the mass at a bound that the base never reaches.
        base = support(inputs[-1], evaluator)
        lower = np.minimum(np.maximum(base.lower, low.lower), high.lower)
        upper = np.minimum(np.maximum(base.upper, low.upper), high.upper)
    return Support(lower, upper, base.finite or bool(np.isfinite(upper - lower).all()))
