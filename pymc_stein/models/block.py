"""Some discrete variables that are summed out together, and drawn again together."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_stein.graph.compiled import CompiledGraph
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.lock import COMPILING
from pymc_stein.graph.rewriting import substitute
from pymc_stein.kernels.conditional import beliefs_at
from pymc_stein.kernels.elimination import draw_states, pack
from pymc_stein.kernels.stream import stream_of
from pymc_stein.messages import listing
from pymc_stein.structure.elimination_op import eliminate
from pymc_stein.structure.summation import Summation

_FEW_POINTS = 500
"""Up to this many points, interpreting the tables is done before a compiler would be."""
_BREACH = {True: -1e6, False: -1e9}
"""What it costs to break an observation, and a prior, in the search for the one to blame."""


class Block:
    """A summation, with the parts of the model that it stands for.

    Attributes
    ----------
    rvs : list of TensorVariable
        The variables that are summed.
    terms : dict
        The log density of each variable or potential that they affect, element by element.
    layout : Layout
        The other variables that those read, on their natural scale and under their own names.
    """

    def __init__(
        self,
        rvs: list[Variable],
        terms: Mapping[Variable, Variable],
        summation: Summation,
        free: set[Variable],
    ) -> None:
        self.rvs, self.terms, self.summation, self._free = rvs, terms, summation, free
        self.layout = Layout({var: summation.point[var] for var in summation.inputs})
        self._compiled: dict[bool, CompiledGraph] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_compiled": {}}

    def tables(self, points: int) -> CompiledGraph:
        """Return the tables as a function of a row, to be used at about so many points."""
        native = True in self._compiled or points > _FEW_POINTS
        with COMPILING:
            if native not in self._compiled:
                self._compiled[native] = self.layout.compile([self.summation.entries()], native)
        return self._compiled[native]

    def draw(
        self, rows: np.ndarray, rng: np.random.Generator, points: int
    ) -> dict[str, np.ndarray]:
        """Draw the variables from their joint law given each row."""
        sites, digits = self._draw_digits(self.tables(points), rows, rng)
        if isinstance(digits, int):
            raise ValueError(f"At one of the draws, {self.blame(rows[digits])}.")
        if sites.origin.any():
            digits += sites.origin.astype(np.int64)
        return {
            rv.name: digits[:, part].reshape(len(rows), *sites.layout.point[var].shape)
            for rv, (var, part) in zip(self.rvs, sites.layout.slices.items())
        }

    def _draw_digits(self, tables: CompiledGraph, rows: np.ndarray, rng: Any) -> tuple[Any, Any]:
        sites, packed = self.summation.sites, pack(self.summation.schedule)
        digits = np.empty((len(rows), sites.count), dtype=np.int64)
        rows = np.require(rows, np.float64, ["C", "W"])
        failed = draw_states(packed, tables.handle, rows, stream_of(rng), digits)
        return sites, digits if failed < 0 else failed

    def chances(self, rows: np.ndarray, points: int) -> np.ndarray:
        """Return the mean probability of each value of each site, site after site."""
        schedule, size = self.summation.schedule, self.summation.sites.size
        first = schedule.row_start[np.argsort(schedule.site)] - (np.cumsum(size) - size)
        slot = np.repeat(first, size) + np.arange(size.sum())
        beliefs, rows = np.empty((len(rows), slot.size)), np.require(rows, np.float64, ["C", "W"])
        beliefs_at(
            pack(schedule), self.tables(points).handle, rows, slot, beliefs, beliefs[:, :0].copy()
        )
        return beliefs.mean(axis=0)

    def _evaluator(self, row: np.ndarray) -> Evaluator:
        values = self.layout.split(row[None], self.layout.point)
        return Evaluator({var: value[0, ...] for var, value in values.items()})

    def is_possible(self, row: np.ndarray) -> bool:
        """Tell whether any state has a positive probability, given a row."""
        summation, evaluator = self.summation, self._evaluator(row)
        total = eliminate(summation.entries(), summation.schedule)[0] + summation.constant()
        return bool(np.isfinite(evaluator.value(total)))

    def blame(self, row: np.ndarray) -> str:
        """Name the elements whose density is zero, in a state where as few as possible are."""
        summation, observed = self.summation, {v.name for v in self.terms if v not in self._free}
        evaluator, eased = self._evaluator(row), {}
        for name, table in summation.owned:
            values = evaluator.value(summation.closed([table.values])[0])
            floored = np.where(np.isfinite(values), values, _BREACH[name in observed])
            eased[table.values] = pt.constant(floored)
        entries = substitute([summation.open_entries], eased)
        tables = self.layout.compile(summation.closed(entries), native=False)
        sites, digits = self._draw_digits(tables, row[None], np.random.default_rng(0))
        values = sites.layout.split(digits + sites.origin, sites.layout.point)
        values |= self.layout.split(row[None], self.layout.point)
        evaluator = Evaluator({var: value[0, ...] for var, value in values.items()})
        names = []
        for owner, term in self.terms.items():
            places = np.argwhere(~np.isfinite(evaluator.value(term)))
            names += [f"{owner.name}{place.tolist() or ''}" for place in places[:100]]
        variables = listing(rv.name for rv in self.rvs)
        return (
            f"{listing(names) or 'the model'} has probability zero for every state of {variables}"
        )
