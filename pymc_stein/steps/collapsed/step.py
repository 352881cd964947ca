"""Flips of indicators, with the Gaussian coefficients behind them integrated out."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from pymc import Model
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from pytensor.graph.basic import Variable

from pymc_stein.factors.moves import read_moves
from pymc_stein.factors.site_function import SiteFunction
from pymc_stein.factors.sites import Sites, is_discrete
from pymc_stein.graph.data import Current
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program import Program
from pymc_stein.graph.variables import observations, owners
from pymc_stein.marginal.gaussian.cholesky import OVERFLOWED
from pymc_stein.marginal.gaussian.proof import GaussianBlock, gaussian_block
from pymc_stein.marginal.gaussian.refusal import NotGaussian
from pymc_stein.marginal.gaussian.state import Collapsed
from pymc_stein.messages import listing, positive_integer
from pymc_stein.model.initial_values import initial_points
from pymc_stein.model.site_density import log_density_terms, terms_of_sites, warn_of_slow_ops
from pymc_stein.steps.base import Point, Step, Variables
from pymc_stein.steps.collapsed.kernel import collapsed_sweep
from pymc_stein.steps.collapsed.neighbours import similar_pairs

_CROWDED = 100
"""Warm-up begins with every indicator off if the start has more than this many on."""


@dataclass_state
class CollapsedFlipState(StepMethodState):
    """The fields that PyMC restores between chains."""

    tune: bool
    tuned_draws: int
    log_widths: np.ndarray


class _Moves:
    """All that the kernel takes, for the data as it is."""

    def __init__(self, step: "CollapsedFlip", block: GaussianBlock, point: dict) -> None:
        model = step.model
        self.layout = Layout(point)
        terms = log_density_terms(model, without=block.terms)
        # Only slices need the rest of the density as a whole.
        self.collapsed = Collapsed(block, self.layout, terms if step.scales else {})
        sites = Sites(model, list(block.indicators.point), point, 3)
        own = terms_of_sites(model, terms, list(block.indicators.point))
        self.rest = SiteFunction(own, sites, self.layout, density=True)
        self.places = np.append(self.layout.positions(block.coefficients.point), -1)
        self.places = self.places[block.coefficient]
        scales = self.layout.positions(step.scales)
        read = self.layout.positions(var for var in step.scales if var in self.collapsed.reads)
        self.scales = np.column_stack([scales, np.isin(scales, read)])
        parts = [part for part in sites.layout.slices.values() if part.stop - part.start > 1]
        parts = parts if step.kinds.swaps else []
        self.groups = np.array([(p.start, p.stop) for p in parts], dtype=np.int64).reshape(-1, 2)
        first = np.minimum(self.collapsed.state.start, len(block.design) - 1)
        partners = [part.start + similar_pairs(block.design[first[part]]) for part in parts]
        self.partners = np.concatenate([self.groups[:0], *partners])
        self._terms = list(terms.values())

    def thin_out(self, vector: np.ndarray) -> None:
        """Turn all indicators off if many are on, unless the prior forbids that."""
        source = self.collapsed.state.source
        off = self.collapsed.block.sparsest()
        if np.count_nonzero(vector[source] != off) > _CROWDED:
            sparse = vector.copy()
            sparse[source] = off
            if np.isfinite(Program(self.layout, self._terms)(sparse[None]).sum()):
                vector[:] = sparse


class CollapsedFlip(Step):
    """Flip indicators with their Gaussian coefficients integrated out, then draw those exactly.

    An indicator no longer waits for its coefficient to wander to a good value. The step proves
    from the graph that normal observations are linear in normal coefficients, each of which
    follows at most one indicator, as in ``X @ (z * beta)`` or under a narrow and a wide prior.

    Parameters
    ----------
    vars : variable, name, or list of them, optional
        The step always takes all such indicators and coefficients, an intercept included. Any
        other continuous variable that is named, such as a scale, moves by slice sampling with the
        coefficients integrated out. By default those are left to NUTS.
    sweeps : int
        Passes over all indicators per draw.
    moves : "flip", "swap", or a tuple of both
        Swaps are offered to the most correlated predictors, and to random pairs.
    model, rng, initial_point, compile_kwargs, blocked
        As for :class:`SingleSiteFlip`.

    Raises
    ------
    ValueError
        If the model has no such block, with the reason.

    Notes
    -----
    ``sample_stats`` gets ``flip_rate``, the changes per indicator and sweep.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> x = np.random.default_rng(0).normal(size=(100, 4))
    >>> with pm.Model():
    ...     z, beta = pm.Bernoulli("z", 0.3, shape=4), pm.Normal("beta", 0.0, 10.0, shape=4)
    ...     y = pm.Normal("y", x @ (z * beta), 1.0, observed=x[:, 0] - x[:, 2])
    ...     idata = pm.sample(step=ps.CollapsedFlip(), random_seed=1, progressbar=False)
    >>> idata.posterior["z"].mean(("chain", "draw")).values.round(1)
    array([1., 0., 1., 0.])
    """

    name = "collapsed_flip"
    _state_class = CollapsedFlipState
    stats_dtypes_shapes: ClassVar[dict] = {"flip_rate": (np.float64, [])}
    progress_column = ("flip_rate", "Flip rate")

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        """Keep the variables in one step, since they are one block."""
        return super().__new__(cls, *args, **kwargs | {"blocked": True})

    def __init__(
        self,
        vars: Variables = None,
        *,
        sweeps: int = 1,
        moves: str | Sequence[str] = ("flip", "swap"),
        model: Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        self.sweeps = positive_integer("sweeps", sweeps)
        self.kinds = read_moves(moves)
        if self.kinds.transfers:
            raise ValueError("CollapsedFlip has no transfers: between indicators they are swaps.")
        super().__init__(vars, model, rng, initial_point)
        built = _Moves(self, self.__dict__.pop("_block"), self._start)
        if not self.kinds.flips and len(built.groups) < len(built.collapsed.block.indicators.point):
            raise ValueError("Swaps alone would never move a lone indicator. Add 'flip' to moves.")
        warn_of_slow_ops([*built.collapsed.tables.slow_ops, *built.rest.slow_ops])
        graphs = [*owners(self.model), *observations(self.model).values()]
        self._current = Current(graphs, built)
        self.log_widths = np.zeros(len(built.scales))

    def _prove(self, point: dict[Variable, np.ndarray]) -> GaussianBlock:
        try:
            return gaussian_block(self.model, point)
        except NotGaussian as reason:
            raise ValueError(
                f"CollapsedFlip finds no Gaussian block: {reason}. Use pymc_stein.sample, or "
                "SingleSiteFlip."
            ) from None

    def _choose(self, asked: list[Variable] | None) -> list[Variable]:
        if asked is not None and not asked:
            return []
        self._block = block = self._prove(self._start)
        own = [*block.indicators.point, *block.coefficients.point]
        self.scales = [var for var in asked or [] if var not in own]
        if others := [v for v in self.scales if is_discrete(v) or self._fixed_sum(v)]:
            raise ValueError(
                f"CollapsedFlip cannot move {listing(others)}. The indicators of the model's "
                f"Gaussian block are {listing(block.indicators.point)}."
            )
        return own + self.scales

    def _build(self) -> _Moves:
        point = self._start
        if self._current.has_changed:  # The variables' shapes may follow the data.
            named = initial_points(self.model)(0)
            point = {var: np.asarray(named[var.name]) for var in point}
        block = self._prove(point)
        if {*block.indicators.point, *block.coefficients.point, *self.scales} != set(self.vars):
            raise ValueError("With the new data, the Gaussian block is another. Make a new step.")
        return _Moves(self, block, point)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw."""
        moves = self._current.get(self._build)
        state = moves.collapsed.state
        vector = self._pack(point, moves.layout)
        if len(self.log_widths) != len(moves.scales):
            self.log_widths = np.zeros(len(moves.scales))
        if self.tune and not self.tuned_draws and self.kinds.flips:
            moves.thin_out(vector)
        state.info[OVERFLOWED] = 0
        rate = collapsed_sweep(
            state,
            moves.rest.state,
            moves.collapsed.tables.handle,
            vector,
            self._stream(),
            self.sweeps,
            self.kinds.flips,
            moves.partners,
            moves.groups,
            moves.places,
            moves.scales,
            self.log_widths,
            self._gain(),
        )
        if state.info[OVERFLOWED] and (not self.tune or np.isnan(rate)):
            raise ValueError(
                f"More than {state.inside.size:,} coefficients would be in the model at once, "
                "which is CollapsedFlip's limit. Use SingleSiteFlip, or a sparser prior."
            )
        if np.isnan(rate):
            raise ValueError("CollapsedFlip was given a point of probability zero.")
        return self._unpack(point), [{"flip_rate": rate}]
