"""The elements of some variables, and the values that a kernel may give each."""

from collections.abc import Mapping, Sequence

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_stein.factors.moves import FLIPS, SWAP, TRANSFER, MoveKinds, pair_moves
from pymc_stein.factors.supports import Support, has_fixed_sum, support
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.variables import observations

MOST_TABULATED = 32
"""An ordered variable with more values than this moves within a window."""
MOST_VALUES = 100_000
_CENTRED = 3
"""A window of this size moves with its site, one step at a time."""


def is_discrete(var: Variable) -> bool:
    """Tell whether a variable takes whole numbers."""
    return not var.dtype.startswith("float")


def prior_evaluator(model: Model, point: dict[Variable, np.ndarray]) -> Evaluator:
    """Return an evaluator of the distributions' parameters, at a point of the value variables."""
    shapes = Evaluator(point)
    values = {}
    for rv in model.free_RVs:
        if (value := model.rvs_to_values[rv]) not in point:  # It has been summed out.
            continue
        if model.rvs_to_transforms.get(rv) is not None:
            [value] = model.replace_rvs_by_values([rv])
        values[rv] = shapes.value(value)
    for rv, data in observations(model).items():
        values[rv] = shapes.value(data)
    return Evaluator(values)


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
    kinds : MoveKinds
        A bounded variable that swaps or transfers is tabulated in full.
    ranges : dict, optional
        For a sum: each variable's values, which are all tabulated.

    Attributes
    ----------
    groups : ndarray
        Rows (start, stop, kind): the runs of sites within which pairs move.
    tied : ndarray
        Which sites cannot change alone.
    """

    def __init__(
        self,
        model: Model,
        variables: Sequence[Variable],
        point: dict[Variable, np.ndarray],
        window: int,
        kinds: MoveKinds = FLIPS,
        ranges: Mapping[Variable, Support] | None = None,
    ) -> None:
        self.layout = Layout({var: point[var] for var in variables})
        self.count = self.layout.size
        self.size = np.full(self.count, window, dtype=np.int64)
        self.origin = self.layout.example
        self.lower, self.span = np.full(self.count, -np.inf), np.full(self.count, np.inf)
        self.windowed = np.ones(self.count, dtype=bool)
        self.whole, self.tied, self.shares_step = np.zeros((3, self.count), dtype=bool)
        self.groups = np.empty((0, 3), dtype=np.int64)
        self.frozen = set[Variable]()
        if ranges is not None:
            for var in variables:
                self._bound(var, ranges[var], MOST_VALUES)
            return
        rvs = {v: model.values_to_rvs[v] for v in variables if is_discrete(v) and point[v].size}
        tied = [v for v in rvs if has_fixed_sum(rvs[v])]
        evaluator = prior_evaluator(model, point)
        for var, rv in rvs.items():
            part = self.layout.slices[var]
            bounds = support(rv, evaluator)
            cells = np.shape(point[var])[-1] if var.ndim else 1
            # Beside flips, transfers are spent on the variables that need them.
            transfers = (
                kinds.transfers and cells > 1 and (var in tied or not (kinds.flips and tied))
            )
            in_full = kinds.swaps or (transfers and window > _CENTRED) or not bounds.ordered
            self._bound(var, bounds, MOST_VALUES if in_full else MOST_TABULATED)
            self.tied[part] = var in tied
            if kinds.swaps and not self.windowed[part.start] and point[var].size > 1:
                self._group(part, point[var].size, SWAP)
            if transfers:
                self._group(part, cells, TRANSFER)
                self.shares_step[part] = np.arange(point[var].size) % cells > 0
        self.frozen = evaluator.frozen
        self._require_pairs(kinds)

    def _bound(self, var: Variable, bounds: Support, most: int) -> None:
        part = self.layout.slices[var]
        shape = self.layout.point[var].shape
        lower = np.broadcast_to(bounds.lower, shape).ravel()
        self.whole[part] = True
        self.lower[part] = lower
        self.span[part] = np.broadcast_to(bounds.upper, shape).ravel() - lower
        if self.span[part].max(initial=0) < most:
            self.origin[part] = lower
            self.size[part] = self.span[part] + 1
            self.windowed[part] = False

    def _group(self, part: slice, length: int, kind: int) -> None:
        starts = np.arange(part.start, part.stop, length)
        rows = np.column_stack([starts, starts + length, np.full_like(starts, kind)])
        self.groups = np.concatenate([self.groups, rows])

    def _require_pairs(self, kinds: MoveKinds) -> None:
        names = [var.name for var in self.layout.point]
        if kinds.swaps and SWAP not in self.groups[:, 2]:
            raise ValueError(
                "Swaps exchange the values of two elements of one finite variable, and none of "
                f"{names} is a finite variable with two elements or more."
            )
        if kinds.transfers and TRANSFER not in self.groups[:, 2]:
            raise ValueError(
                "Transfers move an amount between two cells of a row, and none of "
                f"{names} is a discrete variable with two elements or more on its last axis."
            )

    def pairs(self) -> np.ndarray:
        """Return the swaps and the transfers of the chains that weigh every move."""
        return pair_moves(self.groups, self.size)
