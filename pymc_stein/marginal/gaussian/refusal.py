"""Why some variables are not Gaussian given the rest, and the search for those that are."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from pytensor.graph.basic import Variable

T = TypeVar("T")


class NotGaussian(Exception):
    """A block cannot be integrated out. The message says why.

    Attributes
    ----------
    culprits : list of TensorVariable
        Variables without which the rest may still form a block.
    """

    def __init__(self, reason: str, culprits: list[Variable] | None = None) -> None:
        super().__init__(reason)
        self.culprits = culprits or []


def largest_proved(
    rvs: Sequence[Variable], prove: Callable[[list[Variable]], T]
) -> tuple[T | None, dict[Variable, str]]:
    """Drop culprits until the rest are proved. Return any proof, and why each was dropped."""
    left = list(rvs)
    reasons: dict[Variable, str] = {}
    while left:
        try:
            return prove(left), reasons
        except NotGaussian as refusal:
            reasons |= dict.fromkeys(refusal.culprits or left, str(refusal))
            left = [rv for rv in left if rv not in reasons]
    return None, reasons
