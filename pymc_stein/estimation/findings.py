"""What a check can find, and the one function that says what follows from it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

EVERY_FAMILY = "every family"
PLAIN = "The affected results are plain estimates (gain 1)."
_NO_GAIN = "no control did better on held-out draws"


@dataclass(frozen=True, eq=False)
class Finding:
    """Something that is amiss, or that costs some rows their gain.

    A *row* is one element of the statistic.
    """

    reason: str = ""
    """A few words, shown beside each of its rows that has no gain."""
    message: str = ""
    """Whole sentences for the warning: what happened, to which variables, what that means for the
    numbers, and what to do. Other findings may follow, so none says that anything is corrected or
    safe. Without them the finding gives no warning."""
    rows: np.ndarray | bool = True
    refuses: bool = True
    """Whether its rows must be plain. If not, it only explains those that turn out so."""
    quantity: str | None = None
    """The one quantity that it is about, such as ``"variance"``. By default, all."""
    drops: str = ""
    """The name of a family of controls that cannot be used, or ``EVERY_FAMILY``."""
    floor: float = 0.0
    """The least error that a corrected row may claim, in standard deviations of the row."""
    of_mixing: bool = False
    """Whether label switching would explain it, and would then be the better thing to say."""


def unfit(reason: str, message: str = "", remedy: str = "") -> Finding:
    """Return a finding after which no control can be used."""
    return Finding(reason, message and f"{message} {PLAIN} {remedy}".strip(), drops=EVERY_FAMILY)


def not_finite(message: str) -> Finding:
    """Return the finding for something that is NaN, infinite or impossible at some draws."""
    remedy = "Check that this model made the trace, and look for overflow in it."
    return unfit("NaN, infinite or impossible values at some draws", message, remedy)


def remark(message: str) -> Finding:
    """Return a finding that warns and changes no estimate."""
    return Finding(message=message, refuses=False)


@dataclass(frozen=True)
class Verdict:
    """What may be done for one quantity."""

    allowed: np.ndarray
    """The rows that may get more than the plain estimate."""
    reasons: np.ndarray
    """For each row, what to say if it has no gain."""
    floor: float
    warning: str


def decide(findings: Sequence[Finding], size: int, quantity: str | None = None) -> Verdict:
    """Weigh all findings. Their order matters only for which of a row's reasons is shown."""
    allowed = np.ones(size, dtype=bool)
    reasons = np.full(size, _NO_GAIN, dtype=object)
    relevant = [item for item in findings if item.reason and item.quantity in (None, quantity)]
    # A refusal comes before a mere explanation, and an earlier finding before a later one.
    for item in reversed(sorted(relevant, key=lambda item: not item.refuses)):
        rows = np.broadcast_to(item.rows, size)
        reasons[rows] = item.reason
        allowed &= ~(rows & item.refuses)
    return Verdict(
        allowed,
        reasons,
        max((item.floor for item in findings), default=0.0),
        warning_of(findings),
    )


def warning_of(findings: Sequence[Finding]) -> str:
    """Return all that some findings have to say, each once and on a line of its own."""
    return "\n".join(dict.fromkeys(item.message for item in findings if item.message))
