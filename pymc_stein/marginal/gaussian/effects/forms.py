"""Vectors whose elements are sums of terms, each a known factor times a cell times a symbol.

A cell depends on the other variables alone. A symbol is an unknown, a square, or ``OFFSET``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_stein.graph.program.cells import ONE, Cells, numbers
from pymc_stein.graph.program.operations import Code
from pymc_stein.graph.program.tape import Tape
from pymc_stein.marginal.gaussian.effects.least_squares import TooDear

OFFSET = 0
"""The symbol that stands for one."""

_MOST_TERMS = 12_000_000
"""To rearrange so many takes seconds, and a gigabyte."""


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return some runs of consecutive integers, end to end."""
    if lengths.sum() > _MOST_TERMS:
        raise TooDear
    ends = np.cumsum(lengths)
    return np.repeat(starts - ends + lengths, lengths) + np.arange(lengths.sum())


def _split(cells: Cells) -> tuple[Cells, np.ndarray]:
    """Write cells as cells times factors. Infinity stays a cell, which a switch can leave out."""
    values = numbers(cells)
    is_known = np.isfinite(values)
    return np.where(is_known, ONE, cells), np.where(is_known, values, 1.0)


@dataclass(frozen=True, eq=False)
class Forms:
    """The terms of ``count`` elements, in the order of their elements."""

    count: int
    element: np.ndarray
    symbol: np.ndarray
    cell: Cells
    factor: np.ndarray

    @staticmethod
    def of_symbols(symbols: np.ndarray) -> "Forms":
        """Return one element for each symbol."""
        count = symbols.size
        return Forms(count, np.arange(count), symbols, np.full(count, ONE), np.ones(count))

    @staticmethod
    def of_cells(cells: Cells) -> "Forms":
        """Return elements that hold no unknown."""
        forms = Forms(
            cells.size, np.arange(cells.size), np.full(cells.size, OFFSET), *_split(cells)
        )
        return forms.terms(forms.factor != 0)

    @staticmethod
    def total(parts: Sequence["Forms"]) -> "Forms":
        """Add up some vectors of one length."""
        if sum(part.symbol.size for part in parts) > _MOST_TERMS:
            raise TooDear
        names = ("element", "symbol", "cell", "factor")
        fields = [np.concatenate([getattr(part, name) for part in parts]) for name in names]
        order = np.argsort(fields[0], kind="stable")
        return Forms(parts[0].count, *(field[order] for field in fields))

    @cached_property
    def lengths(self) -> np.ndarray:
        """The number of each element's terms."""
        return np.bincount(self.element, minlength=self.count)

    def terms(self, which: np.ndarray) -> "Forms":
        """Keep some of the terms."""
        fields = (self.element, self.symbol, self.cell, self.factor)
        return Forms(self.count, *(field[which] for field in fields))

    def take(self, elements: np.ndarray) -> "Forms":
        """Return some of the elements."""
        lengths = self.lengths[elements]
        own = self.terms(ranges(np.cumsum(self.lengths)[elements] - lengths, lengths))
        return replace(
            own, count=elements.size, element=np.repeat(np.arange(elements.size), lengths)
        )

    def sent(self, targets: np.ndarray, count: int) -> "Forms":
        """Return ``count`` sums. Each element goes to its target, and the targets do not fall."""
        return replace(self, count=count, element=targets[self.element])

    def weighted(self, factors: np.ndarray | float) -> "Forms":
        """Multiply each element by a known number."""
        factor = self.factor * np.broadcast_to(factors, self.count)[self.element]
        return replace(self, factor=factor).terms(factor != 0)

    def scaled(self, tape: Tape, cells: Cells) -> "Forms":
        """Multiply each element by a cell."""
        cells, factors = _split(cells)
        own = self.weighted(factors)
        if (cells == ONE).all():
            return own
        return replace(own, cell=tape.apply(Code.MULTIPLY, own.cell, cells[own.element]))

    def switched(self, tape: Tape, condition: Cells, holds: bool) -> "Forms":
        """Make each element zero unless its condition holds, or unless it fails."""
        branches = (self.cell, 0.0) if holds else (0.0, self.cell)
        return replace(self, cell=tape.apply(Code.WHERE, condition[self.element], *branches))

    def expanded(self, tape: Tape, which: np.ndarray, values: "Forms") -> "Forms":
        """Put an element of ``values`` in place of the symbol of each of some terms, in turn."""
        own = self.terms(which)
        inner = values.weighted(own.factor).scaled(tape, own.cell).sent(own.element, self.count)
        return Forms.total([self.terms(~which), inner])

    def offsets(self, tape: Tape) -> Cells:
        """Return what each element is where all other symbols are zero."""
        own = self.terms(self.symbol == OFFSET)
        return tape.add_up(self.count, own.element, own.cell, own.factor)
