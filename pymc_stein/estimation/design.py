"""The controls that all elements of a statistic share, in nested sets of growing cost."""

from collections.abc import Callable

import numpy as np

from pymc_stein.estimation.context import Context
from pymc_stein.estimation.error_bars import UNDERSTATED
from pymc_stein.estimation.family import ControlSet, Rank
from pymc_stein.estimation.findings import Finding
from pymc_stein.estimation.probes import probes_of
from pymc_stein.estimation.sample import Sample
from pymc_stein.numerics import regression

MOST_CONTROLS = 2000
_MOST_PRODUCTS = 800
_MOST_HIGHER = 400
_MOST_COEFFICIENTS = 4_000_000
"""For each fold: the controls times the targets."""

_QUADRATIC = {Rank.SQUARES, Rank.SITES_BY_SCORE, Rank.PAIRS_OF_SITES, Rank.PRODUCTS}
_OF_ORDER = {0: set(), 1: set(), 2: _QUADRATIC, 3: _QUADRATIC | {Rank.CUBES}}
"""The further sets that a caller's own ``order`` asks for."""

_SCREENED = "the model has too many coordinates for these draws, so few controls were tried"


class Design:
    """Builds the shared controls at any draws: each family's own, and then further sets.

    ``guide`` is a series at the training draws of which the ``targets`` are nearly functions.

    Attributes
    ----------
    levels : list of int
        The numbers of leading controls that the fit chooses among.
    """

    def __init__(
        self, context: Context, order: int | str, targets: int, guide: np.ndarray | None = None
    ) -> None:
        one = context.training.rows(slice(0, 1))
        families = context.request.families if order == 0 else context.families
        # Those that cannot be screened come first, and are always tried.
        self._families = sorted(families, key=lambda family: family.anchors(one).size > 0)
        widths = [family.columns(one).shape[1] for family in self._families]
        screened = [family.anchors(one).size for family in self._families]
        self._always = sum(widths) - sum(screened)
        self._jumps = [np.full(k, own.least_jump) for k, own in zip(widths, self._families)]
        self._sets: list[ControlSet] = []
        self.size = sum(widths)
        self.findings: tuple[Finding, ...] = ()
        overlap = context.overlap
        draws = overlap.size / context.stride if overlap else len(context.training)
        most = min(draws / 2.5, MOST_CONTROLS, _MOST_COEFFICIENTS / targets)
        offers = [(own, family) for family in families for own in family.richer(context, guide)]
        offers = sorted((offer for offer in offers if offer[0].size), key=lambda o: o[0].rank)
        if order != "auto":
            for own, family in offers:
                if own.rank in _OF_ORDER[int(order)]:
                    self._take(own, family.least_jump)
            self.levels = [self.size] if self.size else []
            self._screens = False
            if self.size > most:
                raise ValueError(
                    f"order={order} makes {self.size:,} controls, and these draws allow "
                    f"{most:,.0f}. Use order='auto'."
                )
            return
        self._screens = sum(screened) > draws / 20 or self.size > most
        if self.size > most:
            self.findings = (Finding(_SCREENED, refuses=False, quantity="mean"),)
        ends = self._always + np.cumsum([0, *screened])
        self.levels = sorted({int(end) for end in ends if 0 < end <= most})
        for own, family in offers:
            if self.size + own.size <= _room(own.rank, most):
                self._take(own, family.least_jump)
                self.levels.append(self.size)

    def _take(self, own: ControlSet, least_jump: float) -> None:
        self._sets.append(own)
        self._jumps.append(np.full(own.size, least_jump))
        self.size += own.size

    @property
    def least_jumps(self) -> np.ndarray:
        """How far each control jumps when a site changes, at least. Zero if it has no site.

        The draws cannot tell: a product of two sites that are never seen together stays smooth.
        """
        return np.concatenate([np.zeros(0), *self._jumps])

    def _caution(self, size: int) -> float:
        """Return by what factor the residuals of so many controls understate their variance."""
        sizes = [own.size for own in self._sets]
        ends = self.size - sum(sizes) + np.cumsum(sizes)
        used = [own.rank for own, end in zip(self._sets, ends) if end <= size]
        return max((UNDERSTATED.get(rank, 1.0) for rank in used), default=1.0)

    def __call__(self, sample: Sample) -> np.ndarray:
        """Return the controls at some draws."""
        parts = [family.columns(sample) for family in self._families]
        parts += [own.columns(sample) for own in self._sets]
        return np.hstack([np.empty((len(sample), 0)), *parts])

    def screened(self, training: Sample, values: np.ndarray) -> np.ndarray | None:
        """Return, for each column of values, the few first-order controls most likely to help."""
        if not self._screens:
            return None
        anchors = np.hstack([family.anchors(training) for family in self._families])
        if not anchors.size:
            return None
        chosen = self._always + regression.screen(anchors, values)
        return np.column_stack([np.tile(np.arange(min(self._always, 8)), (len(chosen), 1)), chosen])

    def fit(
        self,
        context: Context,
        targets: np.ndarray,
        screened: np.ndarray | None,
        series: Callable[[Sample], np.ndarray],
    ) -> regression.LinearFit:
        """Fit the controls to a series. ``targets`` is that at the training set, times weights."""
        controls = self(context.training)
        controls *= context.training.control_weights[:, None]
        rows = context.rows
        if (probes := probes_of(context)) is not None:  # Or the fit would be wild in the tail.
            controls = probes.in_place_of_tail(context, controls, self)
            targets = probes.in_place_of_tail(context, targets, series)
            rows = probes.rows(context)
        return regression.fit(
            controls, targets, rows, self.levels, screened, self.least_jumps, self._caution
        )


def _room(rank: Rank, most: float) -> float:
    """Return how many controls there may be in all once a set of this rank is taken."""
    ample = min(most / 2, _MOST_PRODUCTS)
    if rank <= Rank.SQUARES:
        return most
    if rank is Rank.LEANING:
        return min(most, 1.5 * ample)
    return ample if rank <= Rank.CUBES else min(most / 4, _MOST_HIGHER)
