"""What the rest of the package knows of a block, whatever its kind.

A block is some variables whose law, given the rest, is known exactly. The sampler leaves them out
and draws them afterwards, and the estimators Rao-Blackwellise what depends on them. A new kind
subclasses :class:`Block` and :class:`Conditional`, and lists its finder in ``plan.FINDERS``.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

import numpy as np
from pytensor.graph.basic import Variable

from pymc_stein.graph.layout import Layout
from pymc_stein.model.log_density import join
from pymc_stein.traces.draws import Draws

CUT_SHORT = (
    "At some draws, {} has mass beyond the range that marginalize sums over. If the draws come "
    "from marginalize's model, they are all biased. Use pymc_stein.sample, which widens the range."
)


@dataclass(frozen=True)
class Given:
    """Some draws of the variables that are not marginalised."""

    variables: Mapping[str, np.ndarray]
    """By name and on their natural scale, with the draws along the first axis."""
    count: int
    drifts: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    """If some of them are flipped: the expected change of each site's indicators in one flip."""

    def rows(self, layout: Layout) -> np.ndarray:
        """Lay out the draws of some variables as rows."""
        return join(layout, self.variables, self.count)


class Need(Enum):
    """What an estimator must know of a statistic, given the variables that are left."""

    DRAWS = auto()
    """Its value, so that no conditional law will do."""
    LEVELS = auto()
    """The probability of each of its values."""
    PROBABILITIES = auto()
    """Its distribution function."""
    MOMENTS = auto()
    """Its mean and its variance."""


class Conditional(Protocol):
    """One array of a statistic, given the variables that are not marginalised.

    Only ``size`` and :meth:`moments` are required.
    """

    size: int
    """The number of its elements."""
    provides: frozenset[Need] = frozenset({Need.MOMENTS})
    """With levels it has :meth:`law`. With probabilities and no levels it has :meth:`below`."""
    levels: np.ndarray = np.empty((0, 0))
    """The values that :meth:`law` is over, as (element, value)."""
    unsettled: np.ndarray | bool = False
    """As (2, element): whether the mean, and the variance, are not known to be finite."""
    is_clustered: bool = False
    """Whether its mean moves between a few clusters, whose gaps are no sign of a long tail."""

    def moments(self, given: Given, centre: np.ndarray) -> np.ndarray:
        """Return the expectations of ``W - centre`` and of its square, as (draw, 2, element)."""

    def law(self, given: Given) -> np.ndarray:
        """Return the probabilities of ``levels``, as (draw, element, value)."""
        raise TypeError("This conditional has no law over levels.")

    def below(self, given: Given, at: np.ndarray) -> np.ndarray:
        """Return ``P(W <= at)``, from (threshold, element) to (draw, threshold, element)."""
        raise TypeError("This conditional has no continuous law.")

    @property
    def is_continuous(self) -> bool:
        """Whether its law is known, and is not over a few levels."""
        return Need.PROBABILITIES in self.provides and Need.LEVELS not in self.provides

    @property
    def width(self) -> int:
        """About how many numbers one draw takes."""
        return 6 * self.size

    def reach(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each element's least and greatest value, and the most that one site moves it."""
        unknown = np.full(self.size, np.inf)
        return -unknown, unknown, unknown

    def rare_moments(self, given: Given, chance: float) -> np.ndarray:
        """Return what the values rarer than some chance add to the absolute central moments.

        The result is (draw, order, element), for the orders 1 to 4.
        """
        return np.zeros((given.count, 4, self.size))


class RareValues(NamedTuple):
    """Values that the elements of one discrete variable hardly ever take."""

    variable: Variable
    element: np.ndarray
    value: np.ndarray
    chance: np.ndarray
    usual: np.ndarray
    """The chance of that element's likeliest value."""


@dataclass(frozen=True)
class Folds:
    """Groups of observations, each of which is left out in turn."""

    labels: Mapping[Variable, np.ndarray]
    """For some observed variables, the group of each element of its log density, in that shape.
    The other observed variables are never left out."""
    count: int
    """The groups are numbered from zero up to this. Some may have no element."""


class CannotLeaveOut(Exception):
    """A block cannot be integrated out of some observations' likelihood. The message says why."""


class Probabilities(NamedTuple):
    """The law of each element of one discrete variable."""

    values: np.ndarray
    chances: np.ndarray
    """As (draw, *the variable's shape, value). A one-hot row counts as one element."""


class Block(Protocol):
    """Some variables whose law, given the rest, is known exactly.

    The first three attributes and the first four methods are required.
    """

    variables: Sequence[Variable]
    """The free variables that are marginalised."""
    terms: Mapping[Variable, Variable]
    """The log densities that they affect, as ``ModelTerms.affected_by`` gives them."""
    reads: Collection[str]
    """The names of the other free variables that those depend on."""

    def describe(self) -> tuple[str, str]:
        """Say in one word what is done with the variables, and then how."""

    def log_marginal(self) -> Variable:
        """Return what takes the place of the terms, as an expression of ``ModelTerms.inputs``."""

    def draw(self, given: Given, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draw the variables, by name, from their joint law given each draw of the rest."""

    def conditional(self, statistic: Variable, draws: Draws) -> Conditional | None:
        """Return an expression's law given the rest, if it can be had for these draws."""

    pays_in_sampling: bool = True
    """Whether the sampler gains by it. The estimators may where the sampler does not."""
    is_graph: bool = True
    """Whether PyTensor can compile its marginal. If not, only our programs run it at full speed."""
    leaves_scales: bool = False
    """Whether what is left is mostly scales, whose logs have a long tail and a wall."""
    leaves_funnel: bool = False
    """Whether NUTS does better with these variables flipped beside it, where a step can do that."""

    def log_marginal_for_programs(self) -> Variable:
        """Return the same value, by a graph that PyTensor need not be able to differentiate."""
        return self.log_marginal()

    def frozen_data(self) -> Collection[Variable]:
        """Return the data whose values were built in, and must not change."""
        return ()

    def hides_jump(self) -> bool:
        """Tell whether the marginal density may jump where the search for jumps cannot look."""
        return False

    def joined(self, other: "Block") -> "Block | None":
        """Return one block of both, for a statistic that reads both, if there is one."""
        return None

    def narrowest_dtype(self, rv: Variable) -> Any:
        """Return the smallest type that holds a variable's draws."""
        return rv.dtype

    def require_possible(self, initvals: Sequence[dict | None]) -> None:
        """Refuse a model whose terms have probability zero at and around some starts."""
        return None

    def rare_values(self, given: Given, chance: float) -> list[RareValues]:
        """Return the discrete values that are rarer than some chance, over some draws."""
        return []

    def leave_out(self, folds: Folds) -> Callable[[Given], np.ndarray]:
        """Return a function that gives ``log p(y_g | y_-g, rest)``, as (draw, group).

        The block is integrated out, given all observations but those of group ``g``. The folds
        name only observed variables in ``terms``. A group with no element gets zero.
        """
        raise CannotLeaveOut("its law given some of the observations is not known")

    def probabilities(self, given: Given) -> dict[str, Probabilities]:
        """Return the law of each element of the discrete variables, by name, given each draw."""
        raise ValueError(f"{self.variables[0].name!r} has no classes to give probabilities of.")

    def most_probable(self, given: Given) -> dict[str, np.ndarray]:
        """Return the discrete variables' most probable joint state, by name, given each draw."""
        raise ValueError(f"{self.variables[0].name!r} has no classes to choose the likeliest of.")

    truncated: Collection[Variable] = ()
    """The variables whose range is cut off. The last three methods concern only these."""

    def mass_beyond(self, rv: Variable) -> Variable:
        """Return the mass past a variable's range, as an expression of the inputs."""
        raise TypeError(f"The range of {rv.name} is not cut off.")

    def covers(self, draws: Draws) -> bool:
        """Tell whether the mass past the ranges is negligible at every draw."""
        return True

    def covering(self, draws: Draws) -> "Block":
        """Return this block with ranges that cover some draws, whatever that costs."""
        return self


class Declined(NamedTuple):
    """Some variables that a finder has looked at and leaves to the steps."""

    variables: Sequence[Variable]
    reason: str
