"""Metropolis-Hastings with multiplicative moves."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from pymc import Model
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from pytensor.graph.basic import Variable

from pymc_stein.factors.sites import is_discrete, prior_evaluator
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.messages import positive_integer
from pymc_stein.model.natural import ends, is_elementwise
from pymc_stein.model.site_density import SiteDensity, warn_of_slow_ops
from pymc_stein.pymc_internals import default_transform
from pymc_stein.steps.base import Point, Step, Variables
from pymc_stein.steps.lognormal.kernel import lognormal_sweep


@dataclass_state
class LognormalState(StepMethodState):
    """The fields that PyMC restores between chains."""

    tune: bool
    tuned_draws: int
    log_sigma: np.ndarray


class LognormalMetropolis(Step):
    """Multiply each element of some positive variables by a lognormal factor, and accept or reject.

    Each element is accepted by itself. Where each touches few others, one evaluation of the model
    serves them all.

    Parameters
    ----------
    vars : variable, name, or list of them, optional
        Positive continuous variables, with their default transform or none. By default, all.
    sigma : float or array, optional
        The standard deviation of the factor's log, for all elements or for each. By default it
        is tuned for each element in warm-up.
    sweeps : int, optional
        Passes over all elements per draw. Ten make a draw nearly independent, and cost little
        beside PyMC's own work if the elements are few. So the default is ten, and falls to three
        for many elements, which gives more effective draws per second.
    model, rng, initial_point, compile_kwargs, blocked
        As for :class:`SingleSiteFlip`.

    Notes
    -----
    ``sample_stats`` gets ``accepted``, the share of proposals accepted.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model():
    ...     rate = pm.Gamma("rate", 3.0, 1.0)
    ...     idata = pm.sample(step=ps.LognormalMetropolis(), random_seed=1, progressbar=False)
    >>> round(float(idata.posterior["rate"].mean()))
    3
    """

    name = "lognormal_metropolis"
    stats_dtypes_shapes: ClassVar[dict] = {"accepted": (np.float64, [])}
    progress_column = ("accepted", "Accepted")
    _state_class = LognormalState

    def __init__(
        self,
        vars: Variables = None,
        *,
        sigma: ArrayLike | None = None,
        sweeps: int | None = None,
        model: Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        self._tunes = sigma is None
        super().__init__(vars, model, rng, initial_point)
        self._bounds = np.concatenate([self._transform_bounds(var) for var in self.vars])
        del self._priors
        default = min(max(600 // len(self._bounds), 3), 10)
        self.sweeps = default if sweeps is None else positive_integer("sweeps", sweeps)
        scales = np.asarray(0.5 if sigma is None else sigma, dtype=float).ravel()
        if (
            scales.size not in (1, len(self._bounds))
            or not ((scales > 0) & (scales < np.inf)).all()
        ):
            raise ValueError(
                f"sigma must be one positive number, or {len(self._bounds)}, not {sigma!r}."
            )
        self.log_sigma = np.log(scales) + np.zeros(len(self._bounds))
        self.density = SiteDensity(self.model, self.vars, self._start, window=2)
        warn_of_slow_ops(self.density.function().slow_ops)

    @cached_property
    def _priors(self) -> Evaluator:
        return prior_evaluator(self.model, self._start)

    def _refusal(self, var: Variable) -> str | None:
        rv = self.model.values_to_rvs[var]
        transform = self.model.rvs_to_transforms.get(rv) or default_transform(rv)
        if is_discrete(var):
            return "it is discrete. Use NoHoldMetropolis or MetropolisHastings."
        if transform is not None and not is_elementwise(transform):
            return "its transform ties its elements or is unusual. Use MetropolisHastings."
        if (ends(rv, transform, self._priors)[0] < 0).any():
            return "it can be negative, and a multiplicative move never changes a sign."
        return None

    def _transform_bounds(self, var: Variable) -> np.ndarray:
        """Return each element's bounds, or NaN if it has no transform.

        They only shape the proposal, so the step stays exact if they move with other variables.
        """
        rv = self.model.values_to_rvs[var]
        transform = self.model.rvs_to_transforms.get(rv)
        bounds = np.column_stack([end.ravel() for end in ends(rv, transform, self._priors)])
        return bounds if transform is not None else np.full(bounds.shape, np.nan)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw."""
        function = self.density.function()
        if function.sites.count != len(self.log_sigma):
            raise ValueError("pm.set_data has changed a variable's shape. Build the step again.")
        vector = self._pack(point, self.density.layout)
        gain = self._gain() * self._tunes / 2
        rate = lognormal_sweep(
            function.state, vector, self._stream(), self.sweeps, self._bounds, self.log_sigma, gain
        )
        return self._unpack(point), [{"accepted": rate}]
