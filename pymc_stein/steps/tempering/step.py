"""Replica exchange as one PyMC step."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pymc import Model
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from pytensor.graph.basic import Variable

from pymc_stein.factors.moves import read_moves
from pymc_stein.messages import listing, positive_integer, warn
from pymc_stein.model.site_density import warn_of_slow_ops
from pymc_stein.steps.base import Point, Step, Variables
from pymc_stein.steps.site_step import initial_windows
from pymc_stein.steps.tempering import kernel
from pymc_stein.steps.tempering.density import Tempered

_HOTTEST = 1e-3
"""The whole density has no law at beta zero, so its ladder ends here."""
_LADDER_EVERY = 10
_JUDGED_AFTER = 100
_FEWEST_TRIPS = 2


@dataclass_state
class TemperingState(StepMethodState):
    """The fields that PyMC restores between chains."""

    tune: bool
    tuned_draws: int
    ladder: np.ndarray
    replicas: np.ndarray
    heated: np.ndarray
    moments: np.ndarray
    log_step: np.ndarray
    windows: np.ndarray
    rejection: np.ndarray
    scans_done: int
    kept_draws: int
    kept_trips: int


class ParallelTempering(Step):
    """Run flattened copies of the posterior beside it, and let states pass between them.

    Swaps are non-reversible, even and odd pairs in turn, and the ladder adapts in warm-up to
    equal rejection rates (Syed et al. 2022). Each temperature tunes its own Hamiltonian moves,
    and sweeps the variables that have no gradient. The trace is the cold chain.

    Parameters
    ----------
    vars : list of variables, optional
        If given, all the model's free variables.
    n_temperatures : int, optional
        By default from 10 to 32, by the model's size.
    ladder : sequence of float, optional
        Inverse temperatures between 0 and 1, including 1. They are not adapted.
    temper : {"auto", "likelihood", "density"}
        Temper the likelihood and potentials against the prior, or the whole density. ``"auto"``
        takes the second if the model has no likelihood, or a flat prior.
    scans : int
        Rounds of moves and swaps per draw. Lower it for a costly model.
    moves, model, rng, initial_point, compile_kwargs, blocked
        As for :class:`SingleSiteFlip`.

    Notes
    -----
    ``sample_stats`` gets ``round_trips``, completed in that draw; ``inverse_temperature``, from
    cold to hot; ``swap_rate`` for each neighbouring pair; and ``bridge_up`` and ``bridge_down``,
    which :func:`evidence` reads.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model():
    ...     x = pm.NormalMixture("x", w=[0.3, 0.7], mu=[-10.0, 10.0], sigma=1.0)
    ...     idata = pm.sample(step=ps.ParallelTempering(), random_seed=1, progressbar=False)
    >>> round(float((idata.posterior["x"] > 0).mean()), 1)
    0.7
    """

    name = "parallel_tempering"
    progress_column = ("round_trips", "Round trips")
    _state_class = TemperingState

    def __init__(
        self,
        vars: Variables = None,
        *,
        n_temperatures: int | None = None,
        ladder: ArrayLike | None = None,
        temper: str = "auto",
        scans: int = 16,
        moves: str | Sequence[str] = "flip",
        model: Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        self.kinds = read_moves(moves)
        super().__init__(vars, model, rng, initial_point)
        if others := [
            rv.name
            for var, rv in self.model.values_to_rvs.items()
            if var in self._start and var not in self.vars
        ]:
            raise ValueError(
                f"ParallelTempering must move every free variable, and would leave out "
                f"{listing(others)}. The hot replicas would be wrong if another step moved any."
            )
        self.scans = positive_integer("scans", scans)
        self._adapts = ladder is None
        whole = self._tempers_all(temper)
        self.ladder = self._first_ladder(n_temperatures, ladder, whole)
        self._density = density = Tempered(self.model, self._start, whole, self.kinds)
        functions = [sites.function() for sites in density.sites]
        warn_of_slow_ops(op for f in [density.energy.function(), *functions] for op in f.slow_ops)
        count = self.ladder.size
        size = density.places.size
        windows = initial_windows(functions[0].sites) if functions else np.zeros((0, 3))
        self.windows = np.tile(windows, (count, 1, 1))
        self.replicas = np.zeros((count, density.layout.size))
        self.heated = np.zeros(count, dtype=bool)
        self.moments = np.ones((3, count, size))
        self.log_step = np.full(count, -1.0)
        self.rejection = np.zeros(count - 1)
        self.scans_done = self.kept_draws = self.kept_trips = 0
        pairs = np.dtype((np.float64, (count - 1,)))
        stats: dict[str, Any] = {
            "round_trips": np.int64,
            "inverse_temperature": np.dtype((np.float64, (count,))),
        }
        stats |= dict.fromkeys(["swap_rate", "bridge_up", "bridge_down"], pairs)
        self._declare(stats)

    def _choose(self, asked: list[Variable] | None) -> list[Variable]:
        return super()._choose(list(self.model.value_vars) if asked is None else asked)

    def _refusal(self, var: Variable) -> str | None:
        return self._fixed_sum(var)

    def _tempers_all(self, temper: str) -> bool:
        if temper not in ("auto", "likelihood", "density"):
            raise ValueError(f"temper must be 'auto', 'likelihood' or 'density', not {temper!r}.")
        model = self.model
        flat = [rv.name for rv in model.free_RVs if "Flat" in type(rv.owner.op).__name__]
        if temper == "likelihood" and flat:
            raise ValueError(f"The prior of {listing(flat)} is improper. Use temper='density'.")
        return temper == "density" or (
            temper == "auto" and bool(flat or not model.observed_RVs + model.potentials)
        )

    def _first_ladder(self, count: int | None, ladder: ArrayLike | None, whole: bool) -> np.ndarray:
        if ladder is None:
            size = sum(value.size for value in self._start.values())
            count = int(np.clip(5 + 6 * np.sqrt(size), 10, 32)) if count is None else count
            if positive_integer("n_temperatures", count) < 2:
                raise ValueError("n_temperatures must be 2 or more.")
            return (
                np.geomspace(1, _HOTTEST, count)
                if whole
                else np.append(np.geomspace(1, 1e-4, count - 1), 0)
            )
        betas = np.unique(np.asarray(ladder, dtype=float))[::-1].copy()
        if betas.size < 2 or betas[0] != 1 or betas[-1] < 0 or (whole and betas[-1] == 0):
            raise ValueError(
                "ladder must hold two or more inverse temperatures, from 1 down to 0 at the least, "
                f"and above 0 if the whole density is tempered, not {ladder!r}."
            )
        if count not in (None, betas.size):
            raise ValueError(f"n_temperatures is {count}, and ladder has {betas.size}.")
        return betas

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw."""
        density = self._density
        stream = self._stream()
        gain = self._gain()
        vector = self._pack(point, density.layout)
        energy = density.energy.handle
        replicas = self.replicas
        if not self.scans_done:
            replicas[:] = vector
            self.moments[kernel.MEAN] = vector[density.places]
        replicas[0] = vector
        replicas[:, -1] = self.ladder
        functions = [sites.function() for sites in density.sites]
        values = np.empty((len(replicas), 2 + 2 * density.places.size))
        totals = np.full((3, len(replicas) - 1), -np.inf)
        trips = 0
        totals[kernel.REJECTED] = 0.0
        for scan in range(self.scans):
            if functions:
                states = (functions[0].state, functions[-1].state)
                groups = functions[0].sites.groups
                kernel.site_moves(
                    *states, replicas, self.windows, groups, True, self.kinds.flips, stream, gain
                )
            if functions or scan == 0:
                kernel.evaluate(energy, replicas, values)
            if density.places.size:
                kernel.hamiltonian_moves(
                    energy,
                    replicas,
                    values,
                    density.places,
                    self.moments,
                    self.log_step,
                    stream,
                    gain,
                )
            trips += kernel.exchange(
                replicas, values, self.heated, self.scans_done % 2, stream, totals
            )
            self.scans_done += 1
        vector[:] = replicas[0]
        rejected = totals[kernel.REJECTED] / self.scans
        stats = {
            "round_trips": trips,
            "inverse_temperature": self.ladder.copy(),
            "swap_rate": 1 - rejected,
            "bridge_up": totals[kernel.UP] - np.log(self.scans),
            "bridge_down": totals[kernel.DOWN] - np.log(self.scans),
        }
        self._adapt(rejected, gain) if gain else self._judge(trips)
        return self._unpack(point), [stats]

    def _adapt(self, rejected: np.ndarray, gain: float) -> None:
        self.rejection += rejected / _LADDER_EVERY
        if self._adapts and self.tuned_draws % _LADDER_EVERY == 0:
            self.ladder = kernel.even_ladder(self.ladder, self.rejection, min(3 * gain, 1.0))
            self.rejection[:] = 0.0

    def _judge(self, trips: int) -> None:
        self.kept_draws = self.kept_draws + 1
        self.kept_trips = self.kept_trips + trips
        if self.kept_draws == _JUDGED_AFTER and self.kept_trips < _FEWEST_TRIPS:
            warn(
                f"Tempering has made only {self.kept_trips} round trips between its hottest and "
                f"its cold chain in {_JUDGED_AFTER} draws, so it may miss modes or weigh them "
                "wrongly. Raise n_temperatures, scans or tune. With flat priors or heavy tails the "
                "hot replicas can drift away for ever: then pass a ladder that ends higher."
            )
