"""Find the variables that a single observation, or a single group, pins down.

An element is moved, to see whose log densities follow. That works through any op.
"""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_stein.factors.sites import is_discrete
from pymc_stein.graph.program import Program
from pymc_stein.graph.variables import observations
from pymc_stein.marginal.block import Block, Folds, Given
from pymc_stein.marginal.recovery import given_draws, given_in
from pymc_stein.marginal.terms import ModelTerms
from pymc_stein.traces.chunks import Chunk
from pymc_stein.traces.draws import Draws

_ELEMENTS = 100
"""About so many elements of each variable are moved, evenly spread."""
_DRAWS = 8


def pinned_variables(
    terms: ModelTerms, blocks: Sequence[Block], folds: Folds, draws: Draws
) -> list[Variable]:
    """Return the variables outside some blocks that have an element which only one group reads."""
    gone = {rv for block in blocks for rv in block.variables}
    candidates = [rv for rv in terms.inputs_of(folds.labels) if rv not in gone]
    if folds.count < 2 or not candidates:
        return []
    known = gone.union(rv for rv in terms.model.free_RVs if rv.name in draws.posterior)
    observed = [rv for rv in observations(terms.model) if known.issuperset(terms.inputs_of([rv]))]
    densities = [terms.apart_from_checks(rv)[0] for rv in observed]
    program = Program(terms.layout_of(observed), densities)
    rows = _some_states(terms, blocks, draws).rows(program.layout)
    # The variables that are not left out count as one more group, which is never blamed.
    labels = [folds.labels.get(rv, np.full(own, -1)) for rv, own in zip(observed, program.shapes)]
    group = np.concatenate([own.ravel() for own in labels])
    found = []
    for rv in candidates:
        columns = program.layout.positions([terms.inputs[rv]])
        columns = columns[:: columns.size // _ELEMENTS + 1]
        if any(_has_one_reader(program, rows, k, is_discrete(rv), group) for k in columns):
            found.append(rv)
    return found


def _some_states(terms: ModelTerms, blocks: Sequence[Block], draws: Draws) -> Given:
    """Return a few draws, with values for the blocks' variables too."""
    gone = {rv for block in blocks for rv in block.variables}
    rvs = [rv for rv in terms.model.free_RVs if rv not in gone and rv.name in draws.posterior]
    length = draws.shape[1]
    given = given_in(given_draws(rvs, draws, terms), Chunk(0, 0, length, length // _DRAWS + 1))
    repeated = np.arange(_DRAWS) % given.count
    values = {name: array[repeated] for name, array in given.variables.items()}
    for block in blocks:
        for name, states in block.draw(Given(values, _DRAWS), np.random.default_rng(0)).items():
            # A class may have one member, but its parameters are there for all: pass the labels on.
            values[name] = np.array([np.roll(own, k) for k, own in enumerate(states)])
    return Given(values, _DRAWS)


def _has_one_reader(
    program: Program, rows: np.ndarray, column: int, is_whole: bool, group: np.ndarray
) -> bool:
    """Tell whether moving one column changes the log densities of just one group."""
    readers: set[int] = set()
    for row in rows:
        here = row[column]
        # A label may have one value in every draw, and is then pinned down most of all.
        near = (here - 1 if here > 0 else here + 1) if is_whole else here * 0.999 + 1e-6
        moved = np.tile(row, (4, 1))
        moved[1:, column] = [near, rows[:, column].min(), rows[:, column].max()]
        values = np.nan_to_num(program(moved), nan=np.finfo(float).min)
        changed = group[(values != values[0]).any(axis=0)]
        readers.update([changed.min(), changed.max()] if changed.size else [])
        if len(readers) > 1:
            return False
    return bool(readers - {-1})
