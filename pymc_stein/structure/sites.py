"""The values that each element of a variable can take, read from its distribution."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.scalar as scalar
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.variables import observations

MOST_TABULATED = 32
"""An ordered variable with more values than this moves within a window."""
MOST_VALUES = 100_000
_ALL_PAIRS = 20_000

# For each bounded distribution, the positions of the parameters that are its two ends.
_ENDS = {
    "BinomialRV": (None, 0),
    "BetaBinomialRV": (None, 0),
    "DiscreteUniformRV": (0, 1),
    "HyperGeometricRV": (None, 2),
    "DiracDeltaRV": (0, 0),
}
_COUNTS = {"PoissonRV", "NegBinomialRV", "GeometricRV", "DiscreteWeibullRV"}


def is_discrete(var: Variable) -> bool:
    """Tell whether a variable takes whole numbers."""
    return not var.dtype.startswith("float")


@dataclass(frozen=True)
class Support:
    """Bounds on a variable's elements. An end that moves with other variables may be infinite."""

    lower: Any = -np.inf
    upper: Any = np.inf
    finite: bool = False
    ordered: bool = True


def support(rv: Variable, evaluator: Evaluator) -> Support:
    """Return bounds that hold a discrete random variable's support."""
    node = rv.owner
    op, name = node.op, type(node.op).__name__
    if isinstance(op, DimShuffle):
        return support(node.inputs[0], evaluator)
    if name == "BernoulliRV":
        return Support(0, 1, True, False)
    if name == "CategoricalRV":
        return Support(0, evaluator.shape(op.dist_params(node)[0])[-1] - 1, True, False)
    if name in _COUNTS:
        return Support(0)
    if name in _ENDS:
        low, high = _ENDS[name]
        params = node.inputs[1:] if name == "DiracDeltaRV" else op.dist_params(node)
        lower = 0 if low is None else _extreme(params[low], evaluator, False)
        return Support(lower, _extreme(params[high], evaluator, True), True)
    if name in {"TruncatedRV", "CensoredRV"}:
        return _clipped_support(rv, evaluator)
    if name == "DiscreteMarkovChainRV":
        return Support(0, evaluator.shape(node.inputs[0])[-1] - 1, True, False)
    if name in {"MixtureRV", "MarginalMixtureRV"}:
        parts = [support(item, evaluator) for item in node.inputs[2:]]
        return Support(
            min(np.min(part.lower) for part in parts),
            max(np.max(part.upper) for part in parts),
            all(part.finite for part in parts),
        )
    return Support()


def _clipped_support(rv: Variable, evaluator: Evaluator) -> Support:
    node = rv.owner
    *params, low, high = [item for item in node.inputs if hasattr(item.type, "dtype")]
    if hasattr(node.op, "base_rv_op"):
        base_op = node.op.base_rv_op
        count = len(base_op.ndims_params)
        base = support(base_op(*params[-count:]), evaluator)
    else:
        base = support(params[0], evaluator)
    lower = np.maximum(base.lower, _extreme(low, evaluator, False))
    upper = np.minimum(base.upper, _extreme(high, evaluator, True))
    return Support(lower, upper, base.finite or bool(np.isfinite(upper - lower).all()))


def _extreme(bound: Variable, evaluator: Evaluator, largest: bool) -> Any:
    """Return the furthest that a bound can reach."""
    if evaluator.is_fixed(bound):
        value = np.asarray(evaluator.fixed_value(bound), dtype=float)
        return np.ceil(value) if largest else np.floor(value)
    op = bound.owner.op
    if isinstance(op, DimShuffle) or (
        isinstance(op, Elemwise) and isinstance(op.scalar_op, scalar.Cast | scalar.Floor)
    ):
        return _extreme(bound.owner.inputs[0], evaluator, largest)
    inner = support(bound, evaluator)
    return np.max(inner.upper) if largest else np.min(inner.lower)


def prior_evaluator(model: Model, point: dict[Variable, np.ndarray]) -> Evaluator:
    """Return an evaluator of the distributions' parameters, at a point of the value variables."""
    shapes = Evaluator(point)
    values = {}
    for rv in model.free_RVs:
        value = model.rvs_to_values[rv]
        if model.rvs_to_transforms.get(rv) is not None:
            [value] = model.replace_rvs_by_values([rv])
        values[rv] = shapes.value(value)
    for rv, data in observations(model).items():
        values[rv] = shapes.value(data)
    return Evaluator(values)


def moves_alone(rv: Variable) -> bool:
    """Tell whether one element can change by itself, which a multinomial's cannot."""
    node = rv.owner
    source = node.inputs[0].owner if type(node.op).__name__ == "PartialObservedRV" else node
    return "Multinomial" not in type(source.op).__name__


class Sites:
    """The elements of some variables, each with the values ``origin + step * digit``.

    Parameters
    ----------
    model : Model
    variables : sequence of TensorVariable
        Value variables of the model.
    point : dict
        A value for every value variable of the model.
    window : int
        How many values a site with too many to tabulate is given at a time.
    swaps : bool
        Tabulate every bounded variable, so that its sites can exchange values.
    """

    def __init__(
        self,
        model: Model,
        variables: Sequence[Variable],
        point: dict[Variable, np.ndarray],
        window: int,
        swaps: bool = False,
    ) -> None:
        self.layout = Layout({var: point[var] for var in variables})
        self.count = self.layout.size
        self.size = np.full(self.count, window, dtype=np.int64)
        self.origin = self.layout.example
        self.lower, self.span = np.full(self.count, -np.inf), np.full(self.count, np.inf)
        self.windowed = np.ones(self.count, dtype=bool)
        self.whole = np.zeros(self.count, dtype=bool)
        evaluator = prior_evaluator(model, point)
        groups = []
        for var, part in self.layout.slices.items():
            if not is_discrete(var) or part.start == part.stop:
                continue
            bounds = support(model.values_to_rvs[var], evaluator)
            lower = np.broadcast_to(bounds.lower, point[var].shape).ravel()
            self.whole[part], self.lower[part] = True, lower
            self.span[part] = np.broadcast_to(bounds.upper, point[var].shape).ravel() - lower
            most = MOST_VALUES if swaps or not bounds.ordered else MOST_TABULATED
            if self.span[part].max() < most:
                self.origin[part], self.size[part] = lower, self.span[part] + 1
                self.windowed[part] = False
                if swaps and part.stop - part.start > 1:
                    groups.append((part.start, part.stop))
        self.swap_groups = np.array(groups, dtype=np.int64).reshape(-1, 2)
        self.frozen = evaluator.frozen
        if swaps and not groups:
            raise ValueError(
                "Swaps exchange the values of two elements of one finite variable, and none of "
                f"{[var.name for var in variables]} is a finite variable with two elements or more."
            )

    def swap_pairs(self) -> np.ndarray:
        """Return the pairs of sites that may swap, for the chains that weigh every move.

        These are all pairs within a variable, or in a large one the pairs whose distance around
        a ring is a power of two.
        """
        pairs = [np.empty((0, 2), dtype=np.int64)]
        for start, stop in self.swap_groups:
            n = stop - start
            if n * (n - 1) // 2 <= _ALL_PAIRS:
                pairs.append(start + np.column_stack(np.triu_indices(n, 1)))
                continue
            first, distance = np.meshgrid(np.arange(n), 2 ** np.arange(int(np.log2(n - 1))))
            pairs.append(start + np.column_stack([first.ravel(), (first + distance).ravel() % n]))
        return np.concatenate(pairs)


def read_moves(moves: str | Sequence[str]) -> tuple[bool, bool]:
    """Check a ``moves`` argument, and return whether it asks for flips and for swaps."""
    names = (moves,) if isinstance(moves, str) else tuple(moves)
    if not names or not set(names) <= {"flip", "swap"}:
        raise ValueError(f"moves must be 'flip', 'swap' or both in a tuple, not {moves!r}.")
    return "flip" in names, "swap" in names


def move_shares(sites: int, pairs: int, flips: bool) -> np.ndarray:
    """Return the chance that a random move is at any one site, and at any one pair."""
    shares = np.array([flips / sites, 1 / pairs if pairs else 0.0])
    return shares / np.count_nonzero(shares)
