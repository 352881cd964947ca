"""Take a log density's constraints apart, so that each touches as few sites as it can."""

from collections.abc import Iterator

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_stein.factors.tables import Factor
from pymc_stein.graph.elements import Elements
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.ops import op_name


class Constraints:
    """Splits the constraints of one graph."""

    def __init__(self, elements: Elements) -> None:
        self.elements = elements
        self.evaluator = elements.evaluator
        self.gate = elements.gate

    def split(self, var: Variable, index: np.ndarray) -> tuple[Factor, list[Factor]] | None:
        """Read ``switch(ok, value, -inf)`` as the value, and one penalty for each condition.

        Returns None for any other variable, and for one that is a single penalty already.
        """
        if self.gate.logic(var) != "Switch":
            return None
        condition, first, second = self.elements.operands(var, index)
        if self._is_impossible(second[0]):
            value = first
            wanted = True
        elif self._is_impossible(first[0]):
            value = second
            wanted = False
        else:
            return None
        parts = list(self._conditions(condition[0], np.unique(condition[1]), wanted))
        if not self.elements.depends(value[0]) and [part[0] for part in parts] == [condition[0]]:
            return None
        return value, [
            (pt.switch(test, 0.0, -np.inf) if holds else pt.switch(test, -np.inf, 0.0), elements)
            for test, elements, holds in parts
        ]

    def guards(self, var: Variable) -> bool:
        """Tell whether a variable is a choice between a value and minus infinity."""
        is_choice = self.gate.logic(var) == "Switch"
        return is_choice and any(map(self._is_impossible, var.owner.inputs[1:]))

    def _is_impossible(self, var: Variable) -> bool:
        return (
            self.evaluator.is_fixed(var)
            and bool(np.all(self.evaluator.value(var) == -np.inf))
            and self.evaluator.fixed_value(var) is not None
        )

    def _conditions(
        self, var: Variable, index: np.ndarray, wanted: bool
    ) -> Iterator[tuple[Variable, np.ndarray, bool]]:
        """Yield the elementary tests that must all come out as given for these to be ``wanted``."""
        if not index.size or (wanted and always_holds(var, self.evaluator)):
            return
        name = self.gate.logic(var) if self.elements.depends(var) else ""
        if self.elements.depends(var) and (origins := self.elements.origins(var, index)):
            parts = [(source, own[used]) for source, own, used in origins]
        elif name == "Invert":
            parts = self.elements.operands(var, index)
            wanted = not wanted
        elif name == ("AND" if wanted else "OR"):
            parts = self.elements.operands(var, index)
        elif name == ("All" if wanted else "Any"):
            [operand] = var.owner.inputs
            parts = [(operand, self.elements.along(operand, var.owner.op.axis)[index])]
        else:
            yield var, index, wanted
            return
        for part, elements in parts:
            yield from self._conditions(part, np.unique(elements), wanted)


def always_holds(test: Variable, evaluator: Evaluator) -> bool:
    """Recognise the checks that a sigmoid is a probability, or an exponential not negative."""
    if op_name(test) not in {"GE", "LE"}:
        return False
    high, low = test.owner.inputs[:: 1 if op_name(test) == "GE" else -1]
    if op_name(high) in {"Sigmoid", "Exp", "Softplus"} and evaluator.is_fixed(low):
        return bool(np.all(evaluator.fixed_value(low) <= 0))
    if op_name(low) == "Sigmoid" and evaluator.is_fixed(high):
        return bool(np.all(evaluator.fixed_value(high) >= 1))
    return False
