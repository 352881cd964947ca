"""What tells a model's classes apart in each draw, and the order that follows from it."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
from pymc import Model

from pymc_stein.factors.sites import is_discrete
from pymc_stein.factors.supports import has_fixed_sum
from pymc_stein.marginal.block import Block, Given
from pymc_stein.marginal.plan import Plan
from pymc_stein.marginal.recovery import Recovery
from pymc_stein.messages import progress
from pymc_stein.model.statistic import Arrays
from pymc_stein.relabelling.orders import Ordering, by_parameters, by_probabilities
from pymc_stein.relabelling.symmetry import Symmetry, Values
from pymc_stein.traces.chunks import Chunk, chunks, read
from pymc_stein.traces.draws import Draws

_CELLS = 10_000_000
_FEWEST_SITES = 200
"""A large trace is ordered by as many sites as make ``_CELLS`` numbers, and by at least these."""


def with_labels(draws: Draws, plan: Plan, progressbar: bool) -> tuple[Draws, list[Block]]:
    """Draw the variables that a trace lacks. Return it with the blocks that can be read."""
    lacking = [rv for rv in plan.model.free_RVs if rv.name not in draws.posterior]
    missing = [rv for rv in lacking if is_discrete(rv) or rv in plan.variables]
    if not missing:
        return draws, list(plan.blocks)
    blocks = [block.covering(draws) for block in plan.blocks_over(missing)]
    recovery = Recovery(draws, plan.terms, blocks, {rv.name for rv in missing})
    # The order never depends on these draws, so they need no seed of the caller's.
    drawn = recovery.run(np.random.default_rng(0), progressbar, compact=True)
    others = [block for block in plan.blocks if set(block.variables).isdisjoint(missing)]
    return draws.completed(drawn), blocks + others


class Traits(NamedTuple):
    """Something of each class, as (draw, element, class), that is permuted with the classes."""

    at: Callable[[Values], list[np.ndarray]]
    reads: Collection[str]
    """The free variables that it is a function of."""
    solver: Callable[[np.ndarray, np.ndarray], Ordering]

    def ordering(self, arrays: Arrays, weights: np.ndarray, progressbar: bool) -> Ordering:
        """Return the order of every draw. ``weights`` is (chain, draw)."""
        [_, elements, size] = np.hstack(self.at(read(arrays, Chunk(0, 0, 1)))).shape
        # At random, since an even choice could keep step with the data and miss a class.
        kept = np.random.default_rng(0).permutation(elements)
        kept = np.sort(kept[: max(_CELLS // (weights.size * size), _FEWEST_SITES)])
        width = elements * size + sum(array[0, 0].size for array in arrays.values())
        parts = chunks((len(weights), weights.shape[1]), width)
        found = [
            np.hstack(self.at(read(arrays, part)))[:, kept]
            for part in progress(parts, len(parts), "Comparing the classes", progressbar)
        ]
        return self.solver(np.concatenate(found, dtype=float), weights.ravel())


def traits_of(
    model: Model, symmetry: Symmetry, blocks: Sequence[Block], stored: Collection[str]
) -> Traits:
    """Return the class probabilities; failing those the ``stored`` labels; or the parameters."""
    one_hot = [
        rv.name
        for rv in model.free_RVs
        if is_discrete(rv) and has_fixed_sum(rv) and symmetry.axes_of(rv.name) == [rv.ndim - 1]
    ]
    first_class = dict(symmetry.labels)
    labels = {*first_class, *one_hot}
    parameters = set(symmetry.names) - labels

    def is_telling(block: Block) -> bool:
        # With the classes' parameters summed out too, every class would be as likely as another.
        names = {rv.name for rv in block.variables}
        reads_classes = not set(symmetry.names).isdisjoint(block.reads)
        return bool(names & labels) and not names & parameters and reads_classes

    telling = [block for block in blocks if is_telling(block) and set(block.reads) <= set(stored)]
    drawn = sorted(labels.intersection(stored))
    along = [name for name in dict(symmetry.axes) if name in stored]

    def by_class(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), -1, symmetry.size)

    def probabilities(values: Values) -> list[np.ndarray]:
        given = Given(values, len(next(iter(values.values()))))
        found = []
        for block in telling:
            for name, law in block.probabilities(given).items():
                if name in labels:
                    chances = np.zeros((*law.chances.shape[:-1], symmetry.size))
                    chances[..., law.values.astype(int) - first_class.get(name, 0)] = law.chances
                    found.append(by_class(chances))
        return found

    def indicators(values: Values) -> list[np.ndarray]:
        classes = np.arange(symmetry.size)
        return [
            by_class(
                values[k] if k in one_hot else values[k][..., None] == classes + first_class[k]
            )
            for k in drawn
        ]

    def own_parameters(values: Values) -> list[np.ndarray]:
        found = []
        for name in along:
            # Of a transition matrix, only the diagonal belongs to one class alone.
            own = [k + 1 for k in symmetry.axes_of(name)]
            axes = [0 if k in own else k + 1 for k in range(values[name].ndim)]
            array = np.einsum(values[name], axes, [*filter(None, axes), 0])
            found.append(by_class(np.abs(array - 0.5) if name in symmetry.shares else array))
        return found

    if telling:
        reads = {name for block in telling for name in block.reads}
        return Traits(probabilities, reads, by_probabilities)
    if drawn:
        return Traits(indicators, drawn, by_probabilities)
    if along:
        return Traits(own_parameters, along, by_parameters)
    raise ValueError("The trace holds none of the classes' variables, so it needs no relabelling.")
