"""The values that a variable can take, read from its distribution and from those inside it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors

from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.gate import copied_inputs
from pymc_stein.graph.ops import inner_graph, op_name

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


def support(rv: Variable, evaluator: Evaluator) -> Support:
    """Return bounds that hold a discrete random variable's support."""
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
    return _union([support(part, evaluator) for part in _parts(rv)])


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
