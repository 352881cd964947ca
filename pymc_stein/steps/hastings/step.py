"""Metropolis-Hastings with any PyMC distribution as the proposal."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pymc.pytensorf import compile as compile_with_updates
from pymc.pytensorf import find_rng_nodes
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from pytensor.graph.basic import Variable

from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program import Program
from pymc_stein.graph.rewriting import substitute
from pymc_stein.model.site_density import log_density_terms, warn_of_slow_ops
from pymc_stein.steps.base import Point, Step, Variables
from pymc_stein.steps.hastings.update import Update, update

_INCREMENT = np.random.PCG64(0).state["state"]["inc"]
"""Any odd number will do. Setting a state takes a tenth of the time of making a generator."""


@dataclass_state
class HastingsState(StepMethodState):
    """The fields that PyMC restores between chains."""

    tune: bool


class _Update:
    """NumPy draws one variable's proposal, and a program gives its ratio."""

    def __init__(self, layout: Layout, var: Variable, graphs: Update) -> None:
        self._part = layout.slices[var]
        self._input = pt.dvector("point")
        [self._draw] = substitute([graphs.draw], layout.sections(self._input))
        self._generators = find_rng_nodes([self._draw])
        self._function: Any = None
        extended = Layout(layout.point | {graphs.proposed: np.zeros(graphs.proposed.type.shape)})
        self.judge = Program(extended, [graphs.log_ratio, graphs.value], strict=True)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_function": None}

    def _propose(self, vector: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self._function is None:
            options = {"random_seed": 0, "mode": "FAST_COMPILE", "on_unused_input": "ignore"}
            self._function = compile_with_updates([self._input], self._draw, **options)
            self._function.trust_input = True
        for shared in self._generators:  # So the step's generator alone is the random state.
            high, low = rng.integers(2**64, size=2, dtype=np.uint64).tolist()
            bits = shared.container.storage[0].bit_generator
            state = {"state": high << 64 | low, "inc": _INCREMENT}
            bits.state = {"bit_generator": "PCG64", "state": state, "has_uint32": 0, "uinteger": 0}
        with np.errstate(all="ignore"):
            return self._function(vector)

    def __call__(self, vector: np.ndarray, rng: np.random.Generator) -> bool:
        """Update a point in place, and tell whether the proposal was accepted."""
        [result] = self.judge(np.append(vector, self._propose(vector, rng))[None])
        accepted = bool(result[0] > -rng.standard_exponential())
        if accepted:
            vector[self._part] = result[1:]
        return accepted


class MetropolisHastings(Step):
    """Propose from a distribution of your choice, which need not be symmetric.

    The Hastings ratio comes from the proposal's log density. A proposal outside the support, or
    with no way back, is rejected.

    Parameters
    ----------
    vars : variable, name, or list of them
        Each is proposed whole, and accepted or rejected, in turn.
    proposal : callable, or dict of callables by variable or name
        Maps the current value, on its natural scale, to a ``pm.X.dist(...)``. It may use the
        model's other variables. A distribution with fewer dims is drawn for each element.
    model, rng, initial_point, compile_kwargs, blocked
        As for :class:`SingleSiteFlip`.

    Notes
    -----
    ``sample_stats`` gets ``accepted``, the share of proposals accepted. Nothing is tuned.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model():
    ...     x = pm.Gamma("x", 3.0, 1.0)
    ...     step = ps.MetropolisHastings(x, proposal=lambda x: pm.Gamma.dist(2.0, 2.0 / x))
    ...     idata = pm.sample(step=step, random_seed=1, progressbar=False)
    >>> round(float(idata.posterior["x"].mean()))
    3
    """

    name = "metropolis_hastings"
    stats_dtypes_shapes: ClassVar[dict] = {"accepted": (np.float64, [])}
    progress_column = ("accepted", "Accepted")
    _state_class = HastingsState

    def __init__(
        self,
        vars: Variables = None,
        *,
        proposal: Callable[[Variable], Any] | Mapping[Any, Callable[[Variable], Any]],
        model: Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        super().__init__(vars, model, rng, initial_point)
        self._layout = Layout(self._start)
        terms = log_density_terms(self.model)
        self._updates = []
        for var in self.vars:
            rv = self.model.values_to_rvs[var]
            own = (
                proposal.get(rv, proposal.get(rv.name))
                if isinstance(proposal, Mapping)
                else proposal
            )
            if not callable(own):
                raise TypeError(
                    f"The proposal for {rv.name!r} must be a function of its value, not {own!r}."
                )
            graphs = update(self.model, var, own, terms, self._start)
            self._updates.append(_Update(self._layout, var, graphs))
        warn_of_slow_ops(op for own in self._updates for op in own.judge.function().slow_ops)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw."""
        vector = self._pack(point, self._layout)
        accepted = [own(vector, self.rng) for own in self._updates]
        return self._unpack(point), [{"accepted": sum(accepted) / len(accepted)}]
