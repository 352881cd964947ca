"""What the rest of the package knows of a family of control variates.

A control is a function of a draw whose mean is zero under the model. A new family subclasses
:class:`Controls`, and lists its finder in ``preparation.FAMILIES``. It is then checked, fitted and
subtracted with the others.
"""

from collections.abc import Callable, Iterable, Mapping
from enum import IntEnum, auto
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from pymc_stein.estimation.findings import Finding, not_finite, unfit
from pymc_stein.estimation.sample import Sample

if TYPE_CHECKING:
    from pymc_stein.estimation.context import Context


class Rank(IntEnum):
    """The order in which further sets of controls are taken, for as long as there is room."""

    HYPERPARAMETERS = auto()
    SQUARES = auto()
    SITES_BY_SCORE = auto()
    PAIRS_OF_SITES = auto()
    LEANING = auto()
    PRODUCTS = auto()
    CUBES = auto()
    BENT_FIELDS = auto()
    BUMPS = auto()
    CUBIC_GRADIENTS = auto()
    QUARTIC_GRADIENTS = auto()
    LINEAR_CURLS = auto()
    QUADRATIC_CURLS = auto()
    CUBIC_CURLS = auto()


class ControlSet(NamedTuple):
    """Some further controls, which are taken together or not at all."""

    rank: Rank
    size: int
    columns: Callable[[Sample], np.ndarray]


class Controls(Protocol):
    """One family of control variates. Only ``name`` and :meth:`columns` are required."""

    name: str

    def columns(self, sample: Sample) -> np.ndarray:
        """Return the controls at some draws, as (draw, control)."""

    if_biased: Finding = unfit(
        "the controls do not average to zero",
        "The control variates do not average to zero, as they would if the draws followed this "
        "model, so the draws may be biased.",
        "Check that this model made the trace, that the draws are neither approximate nor "
        "unconverged, and that each bound is a transform.",
    )
    """What follows if chance does not explain their means."""
    least_jump: float = 0.0
    """How far each control jumps when a site changes, at least, whatever the draws show."""
    width: int = 0
    """About how many numbers :meth:`read` adds for each draw."""
    follows: np.ndarray | bool = False
    """The elements of the statistic whose changes it knows, even if their draws are constant."""

    def read(self, sample: Sample, arrays: Mapping[str, np.ndarray]) -> Sample:
        """Add to some draws what is too dear to compute twice."""
        return sample

    def checks(self, context: "Context") -> Iterable[Finding]:
        """Find why these controls would not have mean zero."""
        if not np.isfinite(self.columns(context.training)).all():
            yield not_finite("The control variates are NaN or infinite at some draws.")

    def tested(self, context: "Context") -> np.ndarray:
        """Return the controls whose means are tested, at the training draws."""
        return self.columns(context.training)

    def anchors(self, sample: Sample) -> np.ndarray:
        """Return for each control the function that it best corrects, or no column at all.

        With anchors, a family too large to fit is screened for the few controls that help.
        """
        return np.empty((len(sample), 0))

    def richer(self, context: "Context", guide: np.ndarray | None) -> Iterable[ControlSet]:
        """Offer further controls. ``guide`` is a series of which the targets are near functions."""
        return ()
