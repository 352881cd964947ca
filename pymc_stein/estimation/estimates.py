"""Plain and corrected estimates side by side."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pymc_stein.estimation.findings import Finding


@dataclass
class Estimates:
    """The fields that every result has."""

    estimate: np.ndarray
    mcse: np.ndarray
    naive: np.ndarray
    naive_mcse: np.ndarray

    def __getitem__(self, index: Any) -> "Estimates":
        return Estimates(*(getattr(self, field.name)[index] for field in fields(self)))

    def where(self, keep: Any) -> "Estimates":
        """Take the plain estimate outside ``keep``."""
        estimate = np.where(keep, self.estimate, self.naive)
        return Estimates(
            estimate, np.where(keep, self.mcse, self.naive_mcse), self.naive, self.naive_mcse
        )

    def reshaped(self, *shape: int) -> "Estimates":
        """Return the same numbers in another shape."""
        return Estimates(*(part.reshape(shape) for part in vars(self).values()))

    def widened(self, error: Any) -> "Estimates":
        """Allow for one more error, which the plain estimate and the corrected one share."""
        mcse, naive_mcse = np.hypot(self.mcse, error), np.hypot(self.naive_mcse, error)
        return Estimates(self.estimate, mcse, self.naive, naive_mcse)

    @property
    def gain(self) -> np.ndarray:
        """How many times more draws the plain estimate would need."""
        with np.errstate(all="ignore"):
            same = (self.mcse == self.naive_mcse) | np.isnan(self.naive_mcse)
            return np.where(same, 1.0, (self.naive_mcse / self.mcse) ** 2)

    def as_fields(self) -> dict[str, np.ndarray]:
        """Return the fields by name."""
        return vars(self) | {"gain": self.gain}


@dataclass
class Candidate:
    """Estimates that have yet to pass the last check. The other fields broadcast against them."""

    estimates: Estimates
    step: Any = 0.0
    """How much one rare event adds to the series that was averaged."""
    low: Any = -np.inf
    high: Any = np.inf
    unfitted: tuple[np.ndarray, np.ndarray] | None = None
    """A sharper yardstick than the plain estimate, which needs no fit either, and its error."""
    findings: tuple[Finding, ...] = ()
    """What was found while making them."""

    def within_range(self) -> Estimates:
        """Bring in the estimates that noise has taken just past an end of their range."""
        found = self.estimates
        inside = np.clip(found.estimate, self.low, self.high)
        return replace(found, estimate=np.where(found.estimate == found.naive, found.naive, inside))
