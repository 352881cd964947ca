"""The step for counts that are tied to each other."""

from typing import Any, ClassVar

import numpy as np
from pymc import Model
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state

from pymc_stein.factors.sites import prior_evaluator
from pymc_stein.factors.supports import support
from pymc_stein.graph.data import Current
from pymc_stein.graph.layout import Layout
from pymc_stein.model.site_density import log_density_terms, written_terms
from pymc_stein.steps.base import Point, Step, Variables
from pymc_stein.steps.tied.circuit import Circuit
from pymc_stein.steps.tied.kernel import sweep
from pymc_stein.steps.tied.proposal import Moves, initial_reaches, moves_of

_LEAST_VISITS = 60
_CHEAP_READINGS = 50_000
"""So few sites, in so small a circuit, take less to sweep than NUTS and the trace take for a draw.
They are swept several times."""


@dataclass_state
class TiedFlipState(StepMethodState):
    """The fields that PyMC restores between chains."""

    tune: bool
    tuned_draws: int
    reaches: np.ndarray


class TiedFlip(Step):
    """Move discrete variables alone, and together with those to which a sum or a bound ties them.

    ``sample`` chooses this step. ``sample_stats`` gets ``tied_rate``, the share of moves accepted.
    """

    name = "tied_flip"
    stats_dtypes_shapes: ClassVar[dict] = {"tied_rate": (np.float64, [])}
    progress_column = ("tied_rate", "Tied rate")
    _state_class = TiedFlipState

    def __init__(
        self,
        vars: Variables,
        *,
        model: Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        super().__init__(vars, model, rng, initial_point)
        log_density_terms(self.model)  # This refuses a density that is random.
        self._terms = written_terms(self.model)
        self._rvs = [self.model.values_to_rvs[var] for var in self.vars]
        self._layout = Layout(self._start)
        self._current: Current[tuple[Circuit, Moves]] = Current([*self._terms.values(), *self._rvs])
        circuit, moves = self.built()
        self.reaches = initial_reaches(moves)
        wanted = _LEAST_VISITS // max(moves.node.size, 1)
        affordable = 0 if circuit.whole else _CHEAP_READINGS // max(circuit.state.readers.size, 1)
        self.sweeps = 1 + min(wanted, affordable)

    def built(self) -> tuple[Circuit, Moves]:
        """Return the density and its moves, for the data as it is now."""
        return self._current.get(self._build)

    def _build(self) -> tuple[Circuit, Moves]:
        circuit = Circuit(self._terms, self.vars, self._layout, self.model.check_bounds)
        circuit.link()
        priors = prior_evaluator(self.model, self._start)
        supports = [support(rv, priors) for rv in self._rvs]
        return circuit, moves_of(circuit, supports)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw."""
        circuit, moves = self.built()
        vector = self._pack(point, self._layout)
        rate = sweep(
            circuit.state, moves, vector, self._stream(), self.sweeps, self.reaches, self._gain()
        )
        return self._unpack(point), [{"tied_rate": rate}]
