"""Write a log density out as a circuit, in which a move costs only the numbers that it changes.

A table over several counts has too many entries to fill at each draw. A circuit needs no table.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy.sparse import csr_array

from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.ops import is_foreign, op_name
from pymc_stein.graph.program import NotCovered, Program, Translation
from pymc_stein.graph.program.cells import Cells, is_slot, joined, numbers, slot_numbers
from pymc_stein.graph.program.operations import Code
from pymc_stein.graph.rewriting import descendants, frontier
from pymc_stein.native.calls import HANDLE_SIZE
from pymc_stein.steps.tied import updates
from pymc_stein.steps.tied.scalar_tape import ScalarTape

_COPYING = {"Alloc", "DimShuffle", "Reshape", "SpecifyShape", "Subtensor", "AdvancedSubtensor"}
"""These ops take each element from their first input."""


class Circuit:
    """The terms of a log density that read some variables, for the data as it is now.

    Parameters
    ----------
    terms : dict
        By name, arrays whose elements add up to the log density. They need no rewriting first.
    variables : sequence of TensorVariable
        Those that move.
    layout : Layout
        The layout of the points that the kernels will be given.
    check_bounds : bool
        As for ``Program``.

    Attributes
    ----------
    state : CircuitState
    sites : ndarray
        The node of each element of the variables.
    shapes : list of tuple
        The variables' shapes.
    summands : dict
        For each term, the nodes of its elements, and then those of its parameters' checks.
    first_constant : int
        The nodes from here on never change.
    whole : list of str
        The terms with an op that no circuit has. Each is one node, and is evaluated in full.
    """

    def __init__(
        self,
        terms: Mapping[str, Variable],
        variables: Sequence[Variable],
        layout: Layout,
        check_bounds: bool,
    ) -> None:
        self.layout = layout
        self.sites = updates.POINT_START + layout.positions(variables)
        self.shapes = [layout.point[var].shape for var in variables]
        reached = descendants(terms.values(), variables)
        parts = {
            name: list(_summands(term, check_bounds))
            for name, term in terms.items()
            if term in reached
        }
        evaluator = Evaluator(layout.point)
        settled = _settled([part for own in parts.values() for part in own], variables, evaluator)
        settled = [var for var in settled if var not in layout.point]
        tape = ScalarTape()
        shapes = {var: evaluator.shape(var) for var in [*layout.point, *settled]}
        inputs = {var: tape.array(shape, var in variables) for var, shape in shapes.items()}
        self._programs = [Program(layout, settled, check_bounds=check_bounds, strict=True)]

        translation = Translation(tape, inputs, check_bounds)
        cells = {}
        self.whole = []
        for name, own in parts.items():
            try:
                cells[name] = translation.results(own)
            except NotCovered:
                read = set(ancestors(own)).intersection(variables)
                cells[name] = [
                    tape.opaque(len(self._programs), joined([inputs[var] for var in read]))
                ]
                self._programs.append(
                    Program(layout, [terms[name].sum()], check_bounds=check_bounds)
                )
                self.whole.append(name)
        faults = joined([*tape.bad_indices, *tape.failed_assertions])
        faults = tape.add_up(1, np.zeros(faults.size, dtype=int), faults)
        self._lay_out(tape, cells, faults)

    def link(self) -> None:
        """Make ``state`` ready to run. That may compile, which a look at its structure need not."""
        self._functions = [program.function() for program in self._programs]
        self.state.handles[:] = [function.handle for function in self._functions]

    def _lay_out(self, tape: ScalarTape, cells: dict[str, list[Cells]], faults: Cells) -> None:
        """Fill the kernels' arrays. The nodes are the slots, and then the constants."""
        summands = joined([part for own in cells.values() for part in own])
        flat = tape.flattened(joined([summands, faults]))
        used = joined([summands, faults, flat.operands, flat.listed])
        constants = np.unique(used[~is_slot(used)])

        def nodes(some: Cells) -> np.ndarray:
            places = tape.size + np.searchsorted(constants, some)
            return np.where(is_slot(some), slot_numbers(some), places)

        self.summands = {name: [nodes(part) for part in own] for name, own in cells.items()}
        self.first_constant = tape.size
        size = tape.size + constants.size
        readers = csr_array((np.ones(flat.edges.shape[1]), tuple(flat.edges)), (size, size))
        node = np.zeros((size + 1, updates.NEXT + 1), dtype=np.int32)
        slots = node[: tape.size]
        slots[:, updates.CODE] = flat.codes
        slots[:, updates.FIRST : updates.LEVEL] = nodes(flat.operands)
        has_range = np.isin(flat.codes, [Code.DOT, Code.GATHER, Code.CALL])
        slots[has_range, updates.SECOND : updates.LEVEL] = flat.ranges[has_range]
        slots[:, updates.LEVEL] = tape.levels[: tape.size]
        node[:, updates.READERS] = readers.indptr
        node[:size, updates.COPIES] = np.bincount(nodes(summands), minlength=size)
        node[:, updates.NEXT] = updates.IDLE
        self.state = updates.CircuitState(
            node=node,
            value=np.concatenate([np.zeros(tape.size), numbers(constants), [0.0]]),
            order=np.flatnonzero(flat.codes),
            readers=readers.indices.astype(np.int32),
            listed=nodes(flat.listed),
            weights=flat.weights,
            calls=tape.calls,
            handles=np.zeros((len(self._programs), HANDLE_SIZE), dtype=np.int64),
            point_size=self.layout.size,
            faults=int(nodes(faults)[0]),
            queue=np.full(tape.levels.max() + 1, updates.END),
            changed=np.zeros(size, dtype=np.int32),
            before=np.zeros(size),
        )


def _settled(
    outputs: list[Variable], variables: Sequence[Variable], evaluator: Evaluator
) -> list[Variable]:
    """Return the largest parts of a graph that other variables change and the sites do not."""
    reached = descendants(outputs, variables)

    def is_settled(var: Variable) -> bool:
        return evaluator.is_fixed(var) or (var not in reached and evaluator.has_fixed_shape(var))

    return [var for var in frontier(outputs, is_settled) if not evaluator.is_fixed(var)]


def _summands(term: Variable, check_bounds: bool) -> Iterator[Variable]:
    """Yield a term's elements, and then a penalty for each check of its parameters.

    As PyMC writes a check, one invalid element makes all the others impossible too.
    """
    while _name(term) == "Sum":
        term = term.owner.inputs[0]
    elements, tests = _unchecked(term)
    yield elements
    for condition in _conditions(tests if check_bounds else []):
        yield pt.switch(condition, 0.0, -np.inf)


def _unchecked(term: Variable) -> tuple[Variable, list[Variable]]:
    """Return a term without the checks that would make all of it minus infinity, and those."""
    node = term.owner
    if node and isinstance(node.op, CheckParameterValue) and node.op.can_be_replaced_by_ninf:
        elements, tests = _unchecked(node.inputs[0])
        return elements, [*tests, *node.inputs[1:]]
    if _name(term) in _COPYING:
        elements, tests = _unchecked(node.inputs[0])
        if tests:
            return node.op.make_node(elements, *node.inputs[1:]).outputs[0], tests
    return term, []


def _conditions(tests: Sequence[Variable]) -> Iterator[Variable]:
    """Yield arrays whose elements all hold exactly if those of some tests do."""
    for test in tests:
        if _name(test) in {"All", "MakeVector", "ScalarFromTensor"}:
            yield from _conditions(test.owner.inputs)
        else:
            yield test


def _name(var: Variable) -> str:
    return "" if var.owner is None or is_foreign(var.owner) else op_name(var)
