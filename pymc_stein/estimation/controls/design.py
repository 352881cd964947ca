"""The controls that all elements of a statistic share, in nested sets of growing cost."""

import math
from typing import Any

import numpy as np

from pymc_stein.estimation.context import Problem
from pymc_stein.estimation.findings import Finding
from pymc_stein.estimation.sample import Sample
from pymc_stein.numerics import regression
from pymc_stein.numerics.bumps import KNOTS, Bumps
from pymc_stein.numerics.polynomials import field_controls, field_count, polynomial_controls

MOST_CONTROLS = 2000
_MOST_PRODUCTS = 800
_MOST_HIGHER = 400
_MOST_OF_HYPER = 100
_CAUTION = {("gradients", 3): 2.25, ("gradients", 4): 4.0, ("curls", 2): 2.25, ("curls", 3): 4.0}
"""What a polynomial of high degree leaves unfitted lies mostly beyond the draws. Without these
factors, as few as 77% of the intervals covered on skewed laws of one variable."""

_MOST_COEFFICIENTS = 4_000_000
"""For each fold: the controls times the targets."""

_SCREENED = "the model has too many coordinates for these draws, so few controls were tried"

Kind = tuple[str, int]
"""A set's name, and its degree or the place of its hyperparameter."""


class Design:
    """Builds the shared controls at any draws.

    With ``a`` the standardised position and ``b`` its score, the first set has the user's controls,
    ``b`` and the sites' drifts. :meth:`_set` has the others. Those of gradients are the
    zero-variance controls of Mira, Solgi and Imparato (2013). ``guide`` is a series at the training
    set of which the targets are nearly functions, if there is one.
    """

    def __init__(
        self, problem: Problem, order: int | str, targets: int, guide: np.ndarray | None = None
    ) -> None:
        training = problem.training
        self._flip = problem.reader.flip
        self._columns = problem.drift_columns if order != 0 and self._flip else np.zeros(0, int)
        self._smooth = training.score is not None and order != 0
        self._jumps = training.jumps is not None and order != 0
        self._hyper = problem.hyper if order == "auto" else None
        self._bumps: Bumps | None = None
        d = 0
        s = self._columns.size
        if self._smooth and training.position is not None:
            self._centre = np.average(training.position, axis=0, weights=training.weights)
            self._spread = training.position.std(axis=0)
            d = training.position.shape[1]
            if guide is not None and d < _MOST_HIGHER:  # Past that, they would find no room.
                self._bumps = Bumps.along((training.position - self._centre) / self._spread, guide)
        first = sum(
            part.shape[1]
            for part in (training.given, self._jump_part(training))
            if part is not None
        )
        self._first = first
        self._d = d
        self.size = first + d + s
        size = problem.overlap.size / problem.stride if problem.overlap else len(training)
        most = min(size / 2.5, MOST_CONTROLS, _MOST_COEFFICIENTS / targets)
        self._pairs = np.zeros((2, 0), dtype=int)
        if self._flip is not None and not self._flip.pairs.size and s * s <= 2 * _MOST_PRODUCTS:
            site = self._flip.site_of_column[self._columns]
            self._pairs = np.array(np.nonzero(site[:, None] != site))
        self._sets: dict[Kind, int] = {}
        if order == "auto":
            self.screens = d + s > size / 20 or self.size > most
            self._afford(most)
            if first + d + s > most:
                problem.note([Finding(_SCREENED, refuses=False, quantity="mean")])
            return
        usual = list(self._usual_sets().items())[: (0, 0, 4, 5)[int(order)]]
        self._sets = {kind: count for kind, count in usual if count}
        self.size += sum(self._sets.values())
        self.levels = [self.size] * (self.size > 0)
        self.screens = False
        if self.size > most:
            raise ValueError(
                f"order={order} makes {self.size:,} controls, and these draws allow {most:,.0f}. "
                "Use order='auto'."
            )

    def _usual_sets(self) -> dict[Kind, int]:
        d = self._d
        s = self._columns.size
        sets = {"squares": d, "mixed": 2 * s * d, "pairs": self._pairs.shape[1]}
        sets |= {"products": d * (d - 1) // 2, "cubes": d}
        return {(name, 0): count for name, count in sets.items()}

    def _afford(self, most: float) -> None:
        """Take each set in turn if there is room for it."""
        d = self._d
        ample = min(most / 2, _MOST_PRODUCTS)
        self.levels = sorted(
            {k for k in (self._first, self._first + d, self.size) if 0 < k <= most}
        )

        def take(kind: Kind, count: int, room: float) -> bool:
            if count and self.size + count <= room:
                self._sets[kind] = count
                self.size = self.size + count
                self.levels.append(self.size)
            return kind in self._sets

        if (hyper := self._hyper) is not None:
            counts = np.cumsum([field_count(hyper.places.size, degree) for degree in (1, 2, 3)])
            degree = int(np.searchsorted(counts, _MOST_OF_HYPER, "right"))
            take(("hyper", degree), hyper.places.size + int(counts[degree - 1]), most)
        for kind, count in self._usual_sets().items():
            if hyper is not None and kind[0] == "products":  # These do most of their work.
                for k in range(hyper.places.size):
                    take(("leaning", k), hyper.others.size, min(most, 1.5 * ample))
            take(kind, count, most if kind[0] == "squares" else ample)
        little = min(most / 4, _MOST_HIGHER)
        take(("bumps", 0), KNOTS.size * (self._bumps is not None), little)
        take(("gradients", 3), math.comb(d + 2, 3) - d, little)
        take(("gradients", 4), math.comb(d + 3, 4) * (d > 0), little)
        for degree in (1, 2, 3) if d else ():
            take(("curls", degree), field_count(d, degree, curls=True), little)

    @property
    def least_jumps(self) -> np.ndarray:
        """How far each control jumps when a site changes, at least. Zero if it has no site.

        The draws cannot tell: a product of two sites that are never seen together stays smooth.
        """
        kinds = [False, True, *(name in ("mixed", "pairs") for name, _ in self._sets)]
        counts = [self._first + self._d, self._columns.size, *self._sets.values()]
        share = 0.0 if self._flip is None else self._flip.share.max()
        return share * np.repeat(np.array(kinds), np.array(counts))

    def caution(self, size: int) -> float:
        """Return by what factor the residuals of so many controls understate their variance."""
        ends = self.size - sum(self._sets.values()) + np.cumsum(list(self._sets.values()))
        return max(
            [1.0, *(_CAUTION.get(k, 1.0) for k, end in zip(self._sets, ends) if end <= size)]
        )

    def fit(self, problem: Problem, targets: np.ndarray, screened: Any) -> regression.LinearFit:
        """Fit the controls to some training columns, which come multiplied by their weights."""
        controls = self(problem.training)
        controls *= problem.training.control_weights[:, None]
        return regression.fit(
            controls, targets, problem.rows, self.levels, screened, self.least_jumps, self.caution
        )

    def _jump_part(self, sample: Sample) -> np.ndarray | None:
        return sample.jumps if self._jumps else None

    def __call__(self, sample: Sample) -> np.ndarray:
        """Return the controls at some draws."""
        a = b = drifts = np.empty((len(sample), 0))
        if self._smooth and sample.position is not None and sample.score is not None:
            a, b = (sample.position - self._centre) / self._spread, sample.score * self._spread
        if self._columns.size and sample.drifts is not None:
            drifts = np.take(sample.drifts, self._columns, axis=1)
        parts = [part for part in (sample.given, self._jump_part(sample)) if part is not None]
        sets = (self._set(kind, sample, a, b, drifts) for kind in self._sets)
        return np.hstack([*parts, b, drifts, *sets])

    def _set(
        self, kind: Kind, sample: Sample, a: np.ndarray, b: np.ndarray, drifts: np.ndarray
    ) -> np.ndarray:
        hyper = self._hyper
        match kind:
            case "squares", _:
                return a * b + 1
            case "cubes", _:
                return a * (a * b + 2)
            case "products", _:
                i, j = np.triu_indices(self._d, 1)
                return a[:, i] * b[:, j] + a[:, j] * b[:, i]
            case "bumps", _ if self._bumps is not None:
                return self._bumps.controls(a, b)
            case "gradients", degree:
                return polynomial_controls(a, b, degree)
            case "curls", degree:  # These follow a curved ridge, as no gradient does.
                return field_controls(a, b, degree, curls=True)
            case "hyper", degree if hyper is not None:
                own, slope = hyper.multipliers(sample)
                score = hyper.score(sample) * self._spread[hyper.places]
                fields = (field_controls(own, score, k + 1, slope=slope) for k in range(degree))
                return np.hstack([score, *fields])
            case "leaning", k if hyper is not None:
                return hyper.multipliers(sample)[0][:, [k]] * b[:, hyper.others]
            case "pairs", _:
                return drifts[:, self._pairs[0]] * self._sites(sample)[:, self._pairs[1]]
        mixed = (self._sites(sample)[:, :, None] * b[:, None], drifts[:, :, None] * a[:, None])
        return np.hstack([part.reshape(len(sample), -1) for part in mixed])

    def _sites(self, sample: Sample) -> np.ndarray:
        assert self._flip is not None and sample.points is not None
        return self._flip.anchors(sample.points, self._columns)

    def screened(self, training: Sample, values: np.ndarray) -> np.ndarray | None:
        """Return, for each column of values, the few first-order controls most likely to help."""
        anchors = [training.position] if self._smooth and training.position is not None else []
        anchors += [self._sites(training)] if self._columns.size else []
        if not self.screens or not anchors:
            return None
        chosen = self._first + regression.screen(np.concatenate(anchors, axis=1), values)
        return np.column_stack([np.tile(np.arange(min(self._first, 8)), (len(chosen), 1)), chosen])
