"""Metropolis that jumps straight to its next change."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from pymc import Model
from pymc.step_methods.state import dataclass_state
from pytensor.graph.basic import Variable

from pymc_stein.factors.moves import move_shares, read_moves
from pymc_stein.factors.site_function import SiteFunction
from pymc_stein.factors.sites import is_discrete
from pymc_stein.messages import positive_integer, warn
from pymc_stein.steps.base import Point, Variables
from pymc_stein.steps.no_hold.kernel import REFRESH, RateTree, jump_once, run_budget, tree_levels
from pymc_stein.steps.no_hold.last_point import LastPoint
from pymc_stein.steps.site_step import SiteStep, SiteStepState
from pymc_stein.steps.windows import LOG_SCALE

_WINDOW = 8
_JUMPS_PER_CHANGE = 2.0
_FREE_UPDATES, _CACHED_SITES = 150, 10_000
"""About as many rate updates as PyMC's own work on one draw costs, and a third as many on a model
too large for the processor's cache."""
_MOST_SWEEPS = 1000


@dataclass_state
class NoHoldState(SiteStepState):
    """The fields that PyMC restores between chains."""

    budget: float
    offsets: np.ndarray


class NoHoldMetropolis(SiteStep):
    """Rejection-free Metropolis: pay for each accepted move, and nothing for the rejected ones.

    The ordinary chain picks a site at random, proposes another value, and often holds. This step
    keeps every move's rate up to date, draws how long the chain would hold, and jumps. It wins
    where few proposals are accepted and each site touches few others.

    Parameters
    ----------
    vars : variable, name, or list of them, optional
        Binary, categorical, count or continuous variables. By default the model's discrete
        variables, which leaves the rest to NUTS; or all variables if none is discrete.
    weighted : bool
        If False, a draw is the state after a budget of ordinary steps: a plain posterior draw.
        If True, a draw is one jump, and counts in proportion to ``exp(log_weight)``. The step
        must then move every free variable.
    rule : {"metropolis", "heat_bath"}
        The ordinary chain's rule.
    moves : "flip", "swap", "transfer", or a tuple of them
        As for :class:`SingleSiteFlip`.
    budget : int, optional
        Ordinary steps per draw. By default it is tuned in warm-up. One more is added at random
        to half of the draws, so that the chain has no period.
    model : Model, optional
        By default, the model in context.
    rng, initial_point, compile_kwargs, blocked
        As for :class:`SingleSiteFlip`.

    Notes
    -----
    ``sample_stats`` gets ``holding_probability`` and ``jumps``, and also ``log_weight`` if
    weighted or else ``budget``.

    The weighted chain moves a count by one, up or down. The default form moves counts and
    continuous variables within a random finite set of neighbours (partial neighbour search),
    whose spacing is tuned in warm-up and is one for a count of narrow spread.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model():
    ...     x = pm.Bernoulli("x", 0.002, shape=1000)
    ...     idata = pm.sample(step=ps.NoHoldMetropolis(), random_seed=1, progressbar=False)
    >>> round(float(idata.posterior["x"].mean()), 3)
    0.002
    """

    name = "no_hold_metropolis"
    _state_class = NoHoldState
    progress_column = ("holding_probability", "Holding")

    def __init__(
        self,
        vars: Variables = None,
        *,
        weighted: bool = False,
        rule: str = "metropolis",
        moves: str | Sequence[str] = "flip",
        budget: int | None = None,
        model: Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        self.kinds = read_moves(moves)
        super().__init__(vars, model, rng, initial_point)
        self.weighted = bool(weighted)
        self._tunes_budget = budget is None
        if weighted:
            self._check_weighted(budget, blocked)
        self._prepare(rule, 3 if weighted else _WINDOW, exhaustive=True)
        sites = self.density.function().sites.count
        self.budget = float(sites if budget is None else positive_integer("budget", budget))
        self.offsets = np.ones(sites)
        stats = {"holding_probability": np.float64, "jumps": np.int64}
        stats["log_weight" if weighted else "budget"] = np.float64
        self._declare(stats)
        if weighted:
            warn(
                "These draws are weighted, and ArviZ ignores weights, so its summaries of them are "
                "biased. Use pymc_stein's estimators, or pymc_stein.resample(trace) before ArviZ."
            )

    def _check_weighted(self, budget: int | None, blocked: bool) -> None:
        others = [rv.name for rv in self.model.free_RVs]
        others = [name for name, var in zip(others, self.model.value_vars) if var not in self.vars]
        if others:
            raise ValueError(
                f"weighted=True needs every free variable, and the model has others: {others}. "
                "Alternating the jump chain with another step gives a wrong law that no weights "
                "repair. Use weighted=False."
            )
        if budget is not None:
            raise ValueError("weighted=True makes one jump per draw, so it takes no budget.")

    def _choose(self, asked: list[Variable] | None) -> list[Variable]:
        chosen = super()._choose(asked)
        if asked is not None or not any(map(is_discrete, chosen)):
            return chosen
        for var in itertools.filterfalse(is_discrete, chosen):
            why = "it is continuous, and by default only discrete variables are taken."
            self._passed_over[self.model.values_to_rvs[var].name] = why
        return list(filter(is_discrete, chosen))

    def _refusal(self, var: Variable) -> str | None:
        return self._fixed_sum(var)

    def _adopt(self, function: SiteFunction) -> None:
        super()._adopt(function)
        sites = function.sites
        pairs = function.sites.pairs()
        n = sites.count
        moves = np.concatenate([np.arange(n * self.flips), np.repeat(n + np.arange(len(pairs)), 2)])
        members = np.concatenate([np.arange(n * self.flips), pairs[:, :2].ravel()])
        involves = scipy.sparse.csr_array(
            (np.ones(moves.size), (members, moves)), shape=(n, n + len(pairs))
        )
        affected = scipy.sparse.csr_array(function.neighbours() @ involves)
        affected.sort_indices()
        levels = tree_levels(n + len(pairs))
        self._tree = RateTree(
            pairs=pairs,
            share=move_shares(n, len(pairs), self.flips),
            start=affected.indptr.astype(np.int64),
            affected=affected.indices.astype(np.int64),
            levels=levels,
            sums=np.zeros(levels[-1] + 1),
            rates=np.zeros(sites.size.max()),
            moved=np.zeros(n // 4 + 16, dtype=np.int64),
        )
        self._fresh = False
        self._last = LastPoint(self.density.layout)
        # After a jump, a wide term is evaluated again at every neighbour.
        neighbours = (sites.size - 1).sum() + len(pairs)
        updates = neighbours if len(function.state.wide) else affected.nnz / n
        free = _FREE_UPDATES if n <= _CACHED_SITES else _FREE_UPDATES / 3
        self._least_jumps = max(free / max(updates, 1.0), 2.0)
        self._refresh = 0.0 if sites.whole.all() else REFRESH

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw."""
        function = self._function()
        fresh = self._fresh
        self._fresh = False
        if self.weighted:
            stats = self._jump(function, self._pack(point, self.density.layout), fresh)
            return self._unpack(point), [stats]
        stats = self._spend(function, point, fresh)
        shapes = self.density.layout.point
        moved = {var.name: self._last[var.name].reshape(shapes[var].shape) for var in self.vars}
        return {**point, **moved}, [stats]

    def _spend(self, function: SiteFunction, point: Point, fresh: bool) -> dict[str, Any]:
        resumed = fresh and self._last.equals(point)
        if not resumed:
            self._vector = self._pack(point, self.density.layout)
        gain = self._gain()
        budget = float(int(self.budget) + (self.rng.random() < 0.5))
        jumps, changed, holding, listed = run_budget(
            function.state,
            self._tree,
            self._vector,
            self._stream(),
            budget,
            self.rule == "heat_bath",
            fresh,
            resumed,
            self.windows,
            gain,
        )
        self._last.follow(self._vector, None if listed < 0 else self._tree.moved[:listed])
        self._fresh = True
        if gain and self._tunes_budget:
            # Once most jumps are undone within the draw, a longer one adds little. The cap keeps
            # a budget that was tuned in a cold state from running for ever in a hot one.
            wanted = max(_JUMPS_PER_CHANGE * changed, self._least_jumps)
            budget = self.budget * math.exp(gain * max(1.0 - jumps / wanted, -2.0))
            self.budget = min(max(budget, 1.0), _MOST_SWEEPS * max(function.sites.count, 100.0))
        return {"holding_probability": holding, "jumps": jumps, "budget": self.budget}

    def _jump(self, function: SiteFunction, vector: np.ndarray, fresh: bool) -> dict[str, Any]:
        if len(self.offsets) != function.sites.count:
            self.offsets = np.ones(function.sites.count)
        log_leaving, self._fresh = jump_once(
            function.state,
            self._tree,
            vector,
            self._stream(),
            self.rule == "heat_bath",
            fresh,
            self.windows,
            self.offsets,
            self._refresh,
        )
        if log_leaving == -np.inf:
            raise ValueError(
                "The chain is in a state with no way out: every move has probability zero, so its "
                "weight is infinite. If a constraint forbids single flips, use moves='swap'."
            )
        if self._refresh and (gain := self._gain()):
            continuous = ~function.sites.whole
            rates = self._tree.sums[: continuous.size][continuous] / self._tree.share[0]
            self.windows[continuous, LOG_SCALE] += gain * (rates - 0.4)
        holding = max(-math.expm1(log_leaving), 0.0)
        return {"holding_probability": holding, "jumps": 1, "log_weight": -log_leaving}
