"""Each element's pairs on one scale, and the centre and spread that they give it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_stein.estimation.context import Context
from pymc_stein.estimation.findings import Finding
from pymc_stein.estimation.pairs.langevin import LangevinPair
from pymc_stein.estimation.quantities.moments import location_and_scale
from pymc_stein.estimation.sample import Moves, Sample, snap
from pymc_stein.numerics.warp import IDENTITY, Warp


@dataclass
class View:
    """Some draws of the elements, each pair scaled so that its D2 / 2 has mean one."""

    w: np.ndarray
    drift: np.ndarray | None = None
    slope: np.ndarray | None = None
    moves: Moves | None = None
    ends: np.ndarray | None = None
    """Where each move leads, on the statistic's own scale."""

    def moments(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return D1 and D2 / 2, for each pair."""
        found = [] if self.drift is None or self.slope is None else [(self.drift, self.slope)]
        if self.moves is not None:
            first, second = self.moves.moments()
            found.append((first, second / 2))
        return found


class Frame:
    """Centres and scales each element by (1.18) and (1.19).

    Attributes
    ----------
    paired : ndarray
        Which elements some pair moves.
    shares : list of ndarray
        Each pair's part in the mixture of pairs, for each element.
    d1, half_d2 : ndarray
        That mixture's moments at the training draws.
    rate : ndarray
        Lambda, the slope of the unscaled D1 on W with its sign turned.
    """

    def __init__(self, context: Context, langevin: LangevinPair | None, warped: bool) -> None:
        training = context.training
        size = context.statistic.size
        self.langevin = langevin
        weights = training.control_weights / training.control_weights.sum()
        self.warp = langevin.warp if langevin and warped else Warp.of(IDENTITY, size)
        self.factors = [np.ones(size)] * ((langevin is not None) + (training.moves is not None))
        runs = [
            self.view(training.rows(part), k).moments() for k, part in enumerate(context.rows.folds)
        ]
        pairs = [[np.concatenate(part) for part in zip(*pair)] for pair in zip(*runs)]
        w = self.warp(training.values)
        self.centre, self.scale = location_and_scale(w, training.weights)
        self.d1 = np.zeros_like(w)
        self.half_d2 = np.zeros_like(w)
        sizes = np.zeros((len(pairs), size))
        with np.errstate(all="ignore"):
            for k, (_, second) in enumerate(pairs):
                sizes[k] = np.nan_to_num(np.maximum(weights @ second, 0.0), posinf=0.0)
            self.paired = (sizes > 0).any(axis=0) & (w != w[0]).any(axis=0)
            self.factors = list(np.where(sizes > 0, 1 / sizes, 0.0))
            self.shares = list((sizes > 0) / np.maximum((sizes > 0).sum(axis=0), 1))
            for (first, second), factor, share in zip(pairs, self.factors, self.shares):
                self.d1 += first * (factor * share)
                self.half_d2 += second * (factor * share)
            offset = w - weights @ w
            mean = weights @ self.d1
            covariance = weights @ (offset * self.d1)
            variance = weights @ offset**2
            noise = weights @ (self.d1 - mean) ** 2
            self.nonlinearity = np.clip(1 - covariance**2 / (variance * noise), 0.0, 1.0)
            self.rate = -covariance / variance * (sizes[-1] if pairs else np.nan)
            if (
                langevin is not None
            ):  # That pair has no step of its own, so E D2 / 2 is set to Var W.
                self.rate = np.where(sizes[0] > 0, -covariance, self.rate)
            scale = np.sqrt(-variance / covariance)
            sound = self.paired & (np.abs(np.log(scale / self.scale)) < 0.4)
            sound &= np.array_equal(training.weights, training.control_weights)
            self.centre = np.where(sound, self.centre - covariance / noise * mean, self.centre)
            self.scale = np.where(sound, scale, self.scale)

    @property
    def findings(self) -> tuple[Finding, ...]:
        """Why some elements have no pair."""
        unpaired = Finding("no pair moves it", rows=~self.paired, refuses=False)
        return (unpaired,) if self.langevin is None else (*self.langevin.findings, unpaired)

    def __getstate__(self) -> dict[str, Any]:
        # A Dask worker has no use for the training set's arrays.
        return vars(self) | {"d1": np.empty(0), "half_d2": np.empty(0)}

    def view(self, sample: Sample, fold: int) -> View:
        """Return the pairs at some draws of one fold."""
        view = View(self.warp(sample.values))
        if self.langevin is not None:
            drift, slope = self.langevin(sample, fold)
            view.drift = drift * self.factors[0]
            with np.errstate(all="ignore"):
                slope = slope * self.factors[0] / self.warp.stretch(sample.values)
            view.slope = slope if np.isfinite(slope).all() else np.nan_to_num(slope)
        if (moves := sample.moves) is not None:
            view.ends = snap(moves.start(sample.values) + moves.change)
            rate = moves.rate * self.factors[-1][moves.element]
            view.moves = Moves(moves.draw, moves.element, rate, moves.change, moves.shape)
        return view

    def mixture(self, view: View) -> tuple[np.ndarray, np.ndarray]:
        """Return D1 and D2 / 2 for the mixture of the pairs."""
        first, second = np.zeros_like(view.w), np.zeros_like(view.w)
        for (d1, half_d2), share in zip(view.moments(), self.shares):
            first = first + share * d1
            second = second + share * half_d2
        return first, second
