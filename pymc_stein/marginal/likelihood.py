"""The log likelihood of groups of observations at each draw, with some blocks integrated out."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse
from pytensor.graph.basic import Variable

from pymc_stein.graph.program import Program
from pymc_stein.graph.rewriting import defined_everywhere
from pymc_stein.marginal.block import Block, CannotLeaveOut, Folds, Given
from pymc_stein.marginal.recovery import given_draws, given_in
from pymc_stein.marginal.terms import ModelTerms
from pymc_stein.messages import progress
from pymc_stein.traces.chunks import chunks
from pymc_stein.traces.draws import Draws


class Likelihood:
    """``log p(y_g | y_-g, rest)``. Blocks share no term, so each adds its own part of a group.

    Attributes
    ----------
    blocks : list of Block
        Those that are integrated out.
    refused : dict
        Why the variables of the other blocks are taken from the trace instead.
    """

    def __init__(self, terms: ModelTerms, blocks: Sequence[Block], folds: Folds) -> None:
        self._terms = terms
        self._folds = folds
        self._parts: list[Callable[[Given], np.ndarray]] = []
        self.blocks: list[Block] = []
        self.refused: dict[Variable, str] = {}
        plain = dict(folds.labels)
        for block in blocks:
            own = {rv: labels for rv, labels in plain.items() if rv in block.terms}
            if not own:
                continue
            try:
                self._parts.append(block.leave_out(Folds(own, folds.count)))
            except CannotLeaveOut as reason:
                self.refused |= dict.fromkeys(block.variables, str(reason))
                continue
            self.blocks.append(block)
            plain = {rv: labels for rv, labels in plain.items() if rv not in own}
        if plain:
            self._parts.append(self._conditional(Folds(plain, folds.count)))
        names = {name for block in self.blocks for name in block.reads}
        names |= {rv.name for rv in terms.inputs_of(plain)}
        self._given = [rv for rv in terms.model.free_RVs if rv.name in names]

    def _conditional(self, folds: Folds) -> Callable[[Given], np.ndarray]:
        """Return the sums, by group, of the terms that no block affects."""
        written = [self._terms.term_of(rv) for rv in folds.labels]
        outputs = defined_everywhere(written, self._terms.model.check_bounds)
        program = Program(self._terms.layout_of(folds.labels), outputs)
        group = np.concatenate([labels.ravel() for labels in folds.labels.values()])
        adding = scipy.sparse.csr_array(
            (np.ones(group.size), (group, np.arange(group.size))), shape=(folds.count, group.size)
        )
        return lambda given: (adding @ program(given.rows(program.layout)).T).T

    def at(self, draws: Draws, progressbar: bool) -> np.ndarray:
        """Return the log likelihoods, as (chain, draw, group)."""
        arrays = given_draws(self._given, draws, self._terms)
        result = np.zeros((*draws.shape, self._folds.count))
        width = sum(labels.size for labels in self._folds.labels.values())
        parts = chunks(draws.shape, width + sum(array[0, 0].size for array in arrays.values()))
        for chunk in progress(parts, len(parts), "Computing the log likelihood", progressbar):
            given = given_in(arrays, chunk)
            for part in self._parts:
                result[chunk.chain, chunk.start : chunk.stop] += part(given)
        return result
