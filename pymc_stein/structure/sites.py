"""The elements of some variables, and the values that a kernel may give each."""

from collections.abc import Sequence

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.variables import observations
from pymc_stein.structure.supports import support

MOST_TABULATED = 32
"""An ordered variable with more values than this moves within a window."""
MOST_VALUES = 100_000
_ALL_PAIRS = 20_000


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
    swaps : bool
        Tabulate every bounded variable, so that its sites can exchange values.
    in_full : bool
        Tabulate every bounded variable, for a sum over its values.
    """

    def __init__(
        self,
        model: Model,
        variables: Sequence[Variable],
        point: dict[Variable, np.ndarray],
        window: int,
        swaps: bool = False,
        in_full: bool = False,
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
            most = MOST_VALUES if swaps or in_full or not bounds.ordered else MOST_TABULATED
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
