"""The controls of the flip pair: the expected change of a function of the sites, in one move."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_stein.estimation.checks.controls import some
from pymc_stein.estimation.context import Context
from pymc_stein.estimation.controls.score import ScoreControls
from pymc_stein.estimation.family import Controls, ControlSet, Rank
from pymc_stein.estimation.findings import Finding
from pymc_stein.estimation.pairs.flip import FlipPair, count_steps
from pymc_stein.estimation.pairs.unseen import NothingUnseen, Unseen
from pymc_stein.estimation.sample import DRIFTS, Sample
from pymc_stein.numerics.diagnostics import RARE

_MOST_PAIRED = 40
"""More drifts than this have too many pairs to find room."""


class FlipControls(Controls):
    """The drifts of the sites' indicators, and then of their products."""

    name = DRIFTS

    def __init__(self, pair: FlipPair, training: Sample) -> None:
        self.pair = pair
        self.least_jump = pair.share.max()
        self.follows = pair.followed
        # The drifts of sites that have hardly changed have not shown their mean.
        self._chosen = np.flatnonzero(pair.changes(training.points) >= 2 * RARE)

    def read(self, sample: Sample, arrays: Mapping[str, np.ndarray]) -> Sample:
        """Weigh every move from each draw."""
        if not np.isfinite(sample.logp).all():
            raise ValueError("Some draws are NaN, or have probability zero under this model.")
        drifts, moves = self.pair(sample.points)
        return replace(sample.having(self.name, drifts), moves=moves)

    def columns(self, sample: Sample) -> np.ndarray:
        """Return the drifts."""
        return np.take(sample.drifts, self._chosen, axis=1)

    def anchors(self, sample: Sample) -> np.ndarray:
        """Return the functions of the sites whose drifts those are."""
        return self.pair.anchors(sample.points, self._chosen)

    def checks(self, context: Context) -> Iterator[Finding]:
        """Explain the rows that get only the shared controls. A flip's balance always holds."""
        if not context.request.for_levels:
            reason = "it is too large to follow through flips"
            yield Finding(reason, rows=self.pair.too_large, refuses=False)

    def tested(self, context: Context) -> np.ndarray:
        """Return as many of the drifts as are tested."""
        return context.training.drifts[:, some(self._chosen)]

    def richer(self, context: Context, guide: np.ndarray | None) -> Iterator[ControlSet]:
        """Offer the drifts of a site times a coordinate, and of one site times another."""
        if (score := context.family(ScoreControls)) is not None:
            size = 2 * self._chosen.size * context.training.position.shape[1]
            yield ControlSet(Rank.SITES_BY_SCORE, size, partial(self._by_score, score))
        # A swap or a transfer changes two sites at once, and the product's drift is then another.
        if not self.pair.pairs.size and self._chosen.size <= _MOST_PAIRED:
            site = self.pair.site_of_column[self._chosen]
            first, second = np.nonzero(site[:, None] != site)
            yield ControlSet(
                Rank.PAIRS_OF_SITES, first.size, partial(self._by_sites, first, second)
            )

    def _by_score(self, score: ScoreControls, sample: Sample) -> np.ndarray:
        parts = (
            self.anchors(sample)[:, :, None] * score.columns(sample)[:, None],
            self.columns(sample)[:, :, None] * score.standardised(sample)[:, None],
        )
        return np.hstack([part.reshape(len(sample), -1) for part in parts])

    def _by_sites(self, first: np.ndarray, second: np.ndarray, sample: Sample) -> np.ndarray:
        return self.columns(sample)[:, first] * self.anchors(sample)[:, second]


def find_flips(context: Context) -> list[Controls]:
    """Return the flips' controls, if the model has sites that are not marginalised."""
    target = context.target
    request = context.request
    if target is None or not target.discrete:
        return []
    steps = count_steps(target, context.training.points) if request.for_levels else None
    pair = FlipPair(target, context.statistic, request.moves, request.for_levels, steps)
    return [FlipControls(pair, context.training)]


def flip_pair(context: Context) -> FlipPair | None:
    """Return the flip pair, if it is in use."""
    family = context.family(FlipControls)
    return None if family is None else family.pair


def unseen_states(context: Context) -> Unseen | NothingUnseen:
    """Return the states that flips can reach and that no training draw shows."""
    if (pair := flip_pair(context)) is None:
        return NothingUnseen()
    return context.remembered("unseen", lambda: Unseen(pair, context.training))
