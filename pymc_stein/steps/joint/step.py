"""Flips that give an indicator's coefficients a new value too, and NUTS that follows them."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc import Model
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from pytensor.graph.basic import Variable

from pymc_stein.model.site_density import SiteDensity, warn_of_slow_ops
from pymc_stein.pymc_internals import set_scales
from pymc_stein.steps.base import Point, Step
from pymc_stein.steps.joint.indicators import IndicatorPair
from pymc_stein.steps.joint.kernel import move_together

_FREEDOM = 6.0
"""Proposals are Student's, so that a coefficient far out in its slab can still be left."""

_PLAIN = 0.1
"""The share of draws that flip the indicators alone, in case a proposal is poor."""

_FIRST_FITS = 15
_FIT_EVERY = 10
_PROBE = 1.5


@dataclass_state
class JointFlipState(StepMethodState):
    """The fields that PyMC restores between chains."""

    tune: bool
    tuned_draws: int
    centre: np.ndarray
    width: np.ndarray
    drift: np.ndarray


class JointFlip(Step):
    """Flip each indicator, and propose its coefficients from near their law under the new value.

    The proposals are fixed after warm-up, in which parabolas through the log density fit them.

    Attributes
    ----------
    centre, width, drift : ndarray
        As (digit, coefficient): the mean peak of its conditional law, that law's sd, and the
        variance of the peak.
    """

    name = "joint_flip"
    _state_class = JointFlipState
    stats_dtypes_shapes: ClassVar[dict] = {"flip_rate": (np.float64, [])}
    progress_column = ("flip_rate", "Flip rate")

    def __init__(
        self,
        vars: Sequence[Variable],
        *,
        pairs: Sequence[IndicatorPair],
        model: Model,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(vars, model, None, None)
        indicators = [g.indicator for g in pairs]
        coefficients = [g.coefficient for g in pairs]
        self.density = SiteDensity(model, self.vars, self._start, window=2)
        function = self.density.function()
        layout = self.density.layout
        warn_of_slow_ops(function.slow_ops)
        own = function.sites.layout
        firsts = np.cumsum([0, *(self._start[var].size for var in indicators)])
        group = np.concatenate(
            [np.where(g.site < 0, -1, g.site + k) for g, k in zip(pairs, firsts)]
        )
        used = group >= 0
        self._group = group[used]
        self.places = layout.positions(coefficients)[used]
        self._sites = layout.positions(indicators)
        self._origin = function.sites.origin[own.positions(indicators)]
        owner = np.append(np.arange(firsts[-1]), self._group)
        order = np.argsort(owner, kind="stable")
        self._members = np.append(own.positions(indicators), own.positions(coefficients)[used])[
            order
        ]
        self._starts = np.searchsorted(owner[order], np.arange(firsts[-1] + 1))
        self._rank = (np.argsort(order) - self._starts[owner])[firsts[-1] :] - 1
        self.centre = np.tile(layout.example[self.places], (2, 1))
        self.width = np.full_like(self.centre, 0.3)
        self.drift = np.zeros_like(self.centre)

    def _digits(self, vector: np.ndarray) -> np.ndarray:
        return (vector[self._sites] - self._origin).astype(int)

    def _offer(
        self, vector: np.ndarray, digits: np.ndarray, values: np.ndarray, least: np.ndarray
    ) -> np.ndarray:
        proposal = vector.copy()
        proposal[self._sites] = self._origin + digits
        proposal[self.places] = values
        state = self.density.function().state
        return move_together(state, vector, proposal, self._starts, self._members, least)

    def _fit(self, vector: np.ndarray, gain: float) -> None:
        """Take a Newton step for each coefficient under each digit, given all else as it is."""
        never = np.full(self._sites.size, np.inf)
        for digit, rank in np.ndindex(2, self._rank.max() + 1):
            centre = self.centre[digit]
            width = self.width[digit]
            reach = _PROBE * width * (self._rank == rank)
            digits = np.full(never.size, digit)
            low, middle, high = (
                self._offer(vector, digits, centre + side * reach, never)[self._group]
                for side in (-1, 0, 1)
            )
            with np.errstate(invalid="ignore"):
                # The limits keep a flat or a far place from throwing the fit away.
                bend = np.clip((2 * middle - low - high) / _PROBE**2, 0.25, 100.0)
                step = np.clip((high - low) / (2 * _PROBE * bend), -5.0, 5.0) * width
            fitted = (self._rank == rank) & np.isfinite(step)
            centre[fitted] += gain * step[fitted]
            width[fitted] *= bend[fitted] ** (-gain / 2)
            self.drift[digit, fitted] += gain * (step**2 - self.drift[digit])[fitted]

    def _laws(self, digits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the proposals' locations and scales, under some digits of the sites."""
        own = digits[self._group], np.arange(self._group.size)
        return self.centre[own], np.sqrt(self.width[own] ** 2 + self.drift[own])

    def _log_proposal(self, digits: np.ndarray, values: np.ndarray) -> np.ndarray:
        centre, scale = self._laws(digits)
        logs = -np.log(scale) - (_FREEDOM + 1) / 2 * np.log1p(
            ((values - centre) / scale) ** 2 / _FREEDOM
        )
        return np.bincount(self._group, logs, digits.size)

    def scales(self, point: Point) -> np.ndarray:
        """Return the coefficients' spreads, under the indicators of a point."""
        return self._laws(self._digits(self._pack(point, self.density.layout)))[1]

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw."""
        vector = self._pack(point, self.density.layout)
        if self._gain() and (self.tuned_draws <= _FIRST_FITS or self.tuned_draws % _FIT_EVERY == 0):
            self._fit(vector, min(_FIRST_FITS / self.tuned_draws, 1.0) ** 0.7)
        digits = self._digits(vector)
        values = vector[self.places]
        least = -self.rng.standard_exponential(digits.size)
        if self.rng.random() < _PLAIN:
            least = self.rng.logistic(size=digits.size)  # Barker's rule, which has no period.
        else:
            centre, scale = self._laws(1 - digits)
            old = values
            values = centre + scale * self.rng.standard_t(_FREEDOM, values.size)
            least += self._log_proposal(1 - digits, values) - self._log_proposal(digits, old)
        changes = self._offer(vector, 1 - digits, values, least)
        return self._unpack(point), [{"flip_rate": float(np.mean(changes > least))}]


class FollowingNUTS(pm.NUTS):
    """NUTS whose mass for each switched coefficient follows its indicator.

    One mass for both values would need the steps of the narrow law and the paths of the wide one.
    The indicators stay as they are within a path, so the mass may depend on them.
    """

    def follow(self, flips: JointFlip) -> "FollowingNUTS":
        """Take the masses from a step whose coefficients are among this one's variables."""
        positions = flips.density.layout.positions(self.vars)
        order = np.argsort(positions)
        self._flips = flips
        self._places = order[np.searchsorted(positions[order], flips.places)]
        return self

    def step(self, point: Point) -> Any:
        """Make one draw."""
        set_scales(self.potential, self._places, self._flips.scales(point))
        return super().step(point)
