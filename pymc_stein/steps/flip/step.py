"""Single-site updates of finite variables."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_stein.factors.moves import read_moves
from pymc_stein.factors.sites import is_discrete, prior_evaluator
from pymc_stein.factors.supports import support
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.messages import positive_integer
from pymc_stein.steps.base import Point, Variables
from pymc_stein.steps.flip.kernel import sweep
from pymc_stein.steps.site_step import SiteStep

WINDOW = 12


class SingleSiteFlip(SiteStep):
    """Update each element of some finite variables in turn.

    The step reads from the model's graph what each element touches, so that a move costs no more
    than that. :meth:`explain` reports what it found.

    Parameters
    ----------
    vars : variable, name, or list of them, optional
        Discrete variables of any shape. By default, all that are finite: Bernoulli, Categorical,
        DiscreteUniform, Binomial and the like. An unbounded count has to be named.
    rule : {"heat_bath", "metropolis"}
        Draw each element from its exact conditional law, or propose one other value at random.
    sweeps : int
        Passes over all elements per draw.
    moves : "flip", "swap", "transfer", or a tuple of them
        A swap exchanges the values of two elements of one variable. Swaps alone keep the values
        that the chain starts with, which suits permutations. A transfer moves an amount between
        two cells of a row, and is the move for a multinomial.
    model : Model, optional
        By default, the model in context.
    rng, initial_point, compile_kwargs, blocked
        As for PyMC's steps. ``compile_kwargs`` has no effect, since the model is not compiled.

    Notes
    -----
    ``sample_stats`` gets ``flip_rate``, the share of updates that changed the state.

    An ordered variable with more than 32 values moves among 12 evenly spaced ones in each draw.
    Their spacing is random, about a scale that is tuned in warm-up.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model():
    ...     x = pm.Bernoulli("x", [0.2, 0.9])
    ...     idata = pm.sample(step=ps.SingleSiteFlip(), random_seed=1, progressbar=False)
    >>> idata.posterior["x"].mean(("chain", "draw")).values.round(1)
    array([0.2, 0.9])
    """

    name = "single_site_flip"
    stats_dtypes_shapes: ClassVar[dict] = {"flip_rate": (np.float64, [])}
    progress_column = ("flip_rate", "Flip rate")

    def __init__(
        self,
        vars: Variables = None,
        *,
        rule: str = "heat_bath",
        sweeps: int = 1,
        moves: str | Sequence[str] = "flip",
        model: Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        self.sweeps = positive_integer("sweeps", sweeps)
        self.kinds = read_moves(moves)
        self._named = vars is not None
        super().__init__(vars, model, rng, initial_point)
        self._prepare(rule, WINDOW, exhaustive=rule == "heat_bath" and self.kinds.flips)
        self.__dict__.pop("_priors", None)

    @cached_property
    def _priors(self) -> Evaluator:
        return prior_evaluator(self.model, self._start)

    def _refusal(self, var: Variable) -> str | None:
        rv = self.model.values_to_rvs[var]
        if not is_discrete(var):
            return "it is continuous. Leave it out of vars, and PyMC will give it to NUTS."
        if refusal := self._fixed_sum(var):
            return refusal
        if not self._named and not support(rv, self._priors).finite:
            return "it is not known to be finite. Name it in vars, or use NoHoldMetropolis."
        return None

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw."""
        function = self._function()
        rate = sweep(
            function.state,
            self._pack(point, self.density.layout),
            self._stream(),
            self.sweeps,
            self.rule == "heat_bath",
            self.flips,
            function.sites.groups if len(function.sites.groups) else None,
            self.windows if len(self.windows) else None,
            self._gain(),
        )
        return self._unpack(point), [{"flip_rate": rate}]
