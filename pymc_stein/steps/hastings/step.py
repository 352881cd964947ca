"""Metropolis-Hastings with any PyMC distribution as the proposal."""

import warnings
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

from pymc_stein.graph.compiled import object_mode_ops
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.rewriting import flatten, substitute
from pymc_stein.model.site_density import log_density_terms, warn_of_slow_ops
from pymc_stein.steps.base import Point, Step, Variables
from pymc_stein.steps.hastings.update import update

_INCREMENT = np.random.PCG64(0).state["state"]["inc"]
"""Any odd number will do. Setting a state takes a tenth of the time of making a generator."""


@dataclass_state
class HastingsState(StepMethodState):
    """The fields that PyMC restores between chains."""

    tune: bool


class MetropolisHastings(Step):
    """Propose from a distribution of your choice, which need not be symmetric.

    The Hastings ratio comes from the proposal's log density. A proposal outside the support, or
    with no way back, is rejected. Drawing, weighing and accepting are one compiled function.

    Parameters
    ----------
    vars : variable, name, or list of them
        Each is proposed whole, and accepted or rejected, in turn.
    proposal : callable, or dict of callables by variable or name
        Maps the current value, on its natural scale, to a ``pm.X.dist(...)``. It may use the
        model's other variables. A distribution with fewer dims is drawn for each element.
    model, rng, initial_point, compile_kwargs, blocked
        As for :class:`SingleSiteFlip`, but ``compile_kwargs={"mode": "FAST_COMPILE"}`` evaluates
        the update in Python, for debugging.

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
        in_python = str((compile_kwargs or {}).get("mode")) == "FAST_COMPILE"
        self._mode = "FAST_COMPILE" if in_python else "NUMBA"
        self._layout = Layout(self._start)
        terms = log_density_terms(self.model)
        self._input = pt.dvector("point")
        current = self._layout.sections(self._input)
        accepted = []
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
            current[var], moved = substitute(
                update(self.model, var, own, terms, self._start), current
            )
            accepted.append(moved.astype("float64"))
        self._output = flatten([*(current[var] for var in self.vars), pt.mean(accepted)])
        self._places = self._layout.positions(self.vars)
        self._function: Any = None
        self._generators = find_rng_nodes([self._output])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            self._compile()
        warn_of_slow_ops(object_mode_ops(caught))

    def _compile(self) -> None:
        self._function = compile_with_updates(
            [self._input], self._output, random_seed=0, mode=self._mode
        )
        self._function.trust_input = True

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_function": None}

    def _reseed(self) -> None:
        """Set the graph's generators from ``self.rng``, so that it alone is the random state."""
        for shared in self._generators:
            high, low = self.rng.integers(2**64, size=2, dtype=np.uint64).tolist()
            bits = shared.container.storage[0].bit_generator
            state = {"state": high << 64 | low, "inc": _INCREMENT}
            bits.state = {"bit_generator": "PCG64", "state": state, "has_uint32": 0, "uinteger": 0}

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw."""
        if self._function is None:
            with warnings.catch_warnings(action="ignore"):  # They were given when it was built.
                self._compile()
        self._reseed()
        vector = self._pack(point, self._layout)
        result = self._function(vector)
        vector[self._places] = result[:-1]
        return self._unpack(point), [{"accepted": result[-1]}]
