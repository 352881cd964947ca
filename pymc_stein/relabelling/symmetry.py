"""How a permutation of some classes acts on a model's variables, if it keeps the density."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from pymc import Model

from pymc_stein.factors.sites import is_discrete
from pymc_stein.factors.supports import has_fixed_sum, support
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.rewriting import defined_everywhere, substitute
from pymc_stein.graph.variables import owners
from pymc_stein.messages import listing
from pymc_stein.model.log_density import join, log_density_of, natural_function, unconstrained
from pymc_stein.model.statistic import Arrays, read_variables
from pymc_stein.traces.chunks import Chunk, read
from pymc_stein.traces.draws import Draws

Values = Mapping[str, np.ndarray]
"""Some draws of every free variable, by name, with the draws along the first axis."""

_PROBES = 6
_MOST_TRIED = 2048
_MOST_SEPARATE_LABELS = 5
"""More label variables than this, as a chain written in a loop has, are tried all together."""


class NotSymmetric(ValueError):
    """The density changes with the order of the classes."""


@dataclass(frozen=True)
class Symmetry:
    """All that changes when some classes change places.

    Attributes
    ----------
    axes : tuple of (str, int)
        The variables' axes that run over the classes. A transition matrix has two.
    labels : tuple of (str, int)
        The variables whose values name a class, each with the value that names the first.
    shares : tuple of str
        With two classes, the probabilities of one of them, which become the other's.
    """

    size: int
    axes: tuple[tuple[str, int], ...] = ()
    labels: tuple[tuple[str, int], ...] = ()
    shares: tuple[str, ...] = ()

    def __add__(self, other: "Symmetry") -> "Symmetry":
        return Symmetry(
            self.size,
            self.axes + other.axes,
            self.labels + other.labels,
            self.shares + other.shares,
        )

    @property
    def names(self) -> list[str]:
        """The variables that change."""
        return list(dict.fromkeys([*dict(self.axes), *dict(self.labels), *self.shares]))

    def axes_of(self, name: str) -> list[int]:
        """Return a variable's axes that run over the classes, not counting that of the draws."""
        return [axis for own, axis in self.axes if own == name]

    def applied(self, values: Values, order: np.ndarray) -> dict[str, np.ndarray]:
        """Return the draws whose class ``l`` is the class ``order[t, l]`` of those given."""
        result = dict(values)
        for name, axis in self.axes:
            others = tuple(k + 1 for k in range(result[name].ndim - 1) if k != axis)
            result[name] = np.take_along_axis(result[name], np.expand_dims(order, others), axis + 1)
        for name, first in self.labels:
            old = result[name]
            classes = old.reshape(len(old), -1).astype(int) - first
            new = np.take_along_axis(np.argsort(order, axis=1), classes, 1) + first
            result[name] = new.reshape(old.shape).astype(old.dtype)
        for name in self.shares:
            old = result[name]
            swapped = np.expand_dims(order[:, 0] == 1, tuple(range(1, old.ndim)))
            result[name] = np.where(swapped, 1 - old, old)
        return result


class Densities:
    """Compares a model's log density at draws before and after a permutation.

    Outside a transform's range, as for an ordered vector out of order, the density is NaN.
    """

    def __init__(self, model: Model, example: Mapping[str, np.ndarray]) -> None:
        self._names = np.array([owner.name for owner in owners(model)])
        terms = model.logp(owners(model), jacobian=False, sum=False)
        terms = defined_everywhere([term.sum() for term in terms], model.check_bounds)
        values = {model.rvs_to_values[rv]: unconstrained(model, rv) for rv in model.free_RVs}
        self._program = natural_function(model, substitute(terms, values), example)
        self._room = 1e-3 if any(rv.dtype == "float32" for rv in model.free_RVs) else 1e-6

    def __call__(self, values: Values) -> np.ndarray:
        """Return the terms, as (draw, term)."""
        count = len(next(iter(values.values())))
        return self._program(join(self._program.layout, values, count))

    def changed(self, before: np.ndarray, values: Values) -> list[str]:
        """Name the terms that differ from those ``before``, if their sum does."""
        try:
            after = self(values)
        except (IndexError, AssertionError):  # What was taken for a label is something else.
            return list(self._names)
        # A draw that has underflowed to the very edge of its support has no density to compare.
        known = np.isfinite(before).all(axis=1)
        change = after[known] - before[known]
        room = self._room + 1e-10 * np.abs(before[known]).sum(axis=1)
        if (np.abs(change.sum(axis=1)) <= room).all():
            return []
        same = np.abs(change) <= room[:, None] / len(self._names)
        return list(self._names[~same.all(axis=0)])


def find_symmetry(model: Model, draws: Draws, dim: str) -> tuple[Symmetry, Densities]:
    """Return the least that must change with the classes along a dim, to keep the density.

    A model does not say which other axes run over the same classes, or which variables are
    labels. So each choice among those that could be is tried, at a few draws.
    """
    arrays: Arrays = {}
    example = read_variables(model.free_RVs, draws, model, arrays)
    log_density_of(model, example)  # It refuses draws of other shapes than the model's.
    length = draws.shape[1]
    probes = read(arrays, Chunk(0, 0, length, -(-length // _PROBES)))
    named = _named_axes(model, arrays, dim)
    densities = Densities(model, example)
    before = densities(probes)
    if not np.isfinite(before).all(axis=1).any():
        raise ValueError("The draws are NaN or impossible under this model. Pass their own model.")
    # One swap and one rotation generate every permutation.
    classes = np.arange(named.size)
    orders = [np.tile(own, (len(before), 1)) for own in ([1, 0, *classes[2:]], np.roll(classes, 1))]
    options = list(_options(model, probes, example, named))
    choices = (own for k in range(len(options) + 1) for own in itertools.combinations(options, k))
    failures = []
    for choice in itertools.islice(choices, _MOST_TRIED):
        symmetry = sum(choice, named)
        changed = (densities.changed(before, symmetry.applied(probes, own)) for own in orders)
        if not (terms := next(filter(None, changed), None)):
            return symmetry, densities
        failures.append(terms)
    raise asymmetry(dim, min(failures, key=len))


def asymmetry(dim: str, terms: list[str]) -> NotSymmetric:
    """Return the refusal for a density of which some terms tell the classes apart."""
    return NotSymmetric(
        f"The density of {listing(terms)} changes when the classes along {dim!r} change places, so "
        "relabelled draws would not follow the model. Classes that have different priors, an "
        "ordering or known members need no relabelling. Otherwise give them all the same prior, "
        f"and hold each of their parameters in one variable along {dim!r}."
    )


def _named_axes(model: Model, arrays: Arrays, dim: str) -> Symmetry:
    """Return the axes that the model or the trace calls by the dim's name."""
    sizes = {}
    known: list = []
    for name, array in arrays.items():
        in_model = model.named_vars_to_dims.get(name, ())
        for axis, own in [*enumerate(in_model), *enumerate(array.dims[2:])]:
            known.append(own)
            if own == dim:
                sizes[name, axis] = array.shape[2 + axis]
    if not sizes:
        dims = listing(map(repr, filter(None, dict.fromkeys(known))), 20)
        raise ValueError(
            f"No free variable has the dim {dim!r}. Pass the dim that runs over the classes, "
            f"out of: {dims or 'none'}."
        )
    if (size := max(sizes.values())) < 2:
        raise ValueError(f"There is only one class along {dim!r}, so there is nothing to relabel.")
    return Symmetry(size, tuple(sizes))


def _options(
    model: Model, probes: Values, example: Mapping[str, np.ndarray], named: Symmetry
) -> Iterator[Symmetry]:
    """Yield each further thing that might change with the classes."""
    size = named.size
    evaluator = Evaluator({rv: example[rv.name].astype(rv.dtype) for rv in model.free_RVs})
    labels = []
    for rv in model.free_RVs:
        values = probes[rv.name]
        for axis, length in enumerate(values.shape[1:]):
            if length == size and (rv.name, axis) not in named.axes:
                yield Symmetry(size, axes=((rv.name, axis),))
        if has_fixed_sum(rv):
            continue
        if is_discrete(rv):
            bounds = support(rv, evaluator)
            first = np.asarray(bounds.lower, dtype=float).min(initial=np.inf)
            if np.isfinite(first) and np.all(bounds.upper == first + size - 1):
                labels.append((rv.name, int(first)))
        elif size == 2 and ((values >= 0) & (values <= 1)).all():
            yield Symmetry(size, shares=(rv.name,))
    if len(labels) > _MOST_SEPARATE_LABELS:
        yield Symmetry(size, labels=tuple(labels))
    else:
        yield from (Symmetry(size, labels=(own,)) for own in labels)
