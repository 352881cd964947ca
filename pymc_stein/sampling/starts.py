"""Where the chains of ``sample`` start.

Chains that share a state which no flip can leave agree with each other, and are all wrong. So the
flipped variables start apart, at states of positive density, where R-hat can see that.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError
from pymc.util import get_random_generator
from pytensor.graph.basic import Variable

from pymc_stein.factors.supports import support
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program.cells import joined
from pymc_stein.graph.rewriting import defined_everywhere
from pymc_stein.graph.variables import observations
from pymc_stein.marginal.terms import ModelTerms
from pymc_stein.messages import listing
from pymc_stein.model.initial_values import initial_points, is_prior
from pymc_stein.native.stream import stream_of
from pymc_stein.sampling.keywords import Options, chains_and_cores
from pymc_stein.sampling.strategy import Strategy
from pymc_stein.steps.tied.choice import circuit_of
from pymc_stein.steps.tied.circuit import Circuit
from pymc_stein.steps.tied.proposal import Moves, initial_reaches, moves_of
from pymc_stein.steps.tied.search import descend
from pymc_stein.steps.tied.updates import POINT_START

Point = dict[str, np.ndarray]
"""A value for each free variable, by name and on its natural scale."""

_LEAST_PATIENCE = 60
_PATIENT_VISITS = 20_000
"""A stage of the search ends after so many sweeps, and so many visits of sites, with no gain."""
_WARM = 0.5
"""The temperature at which the search leaves a local minimum. A gap is about one."""
_LATENT_WEIGHT = 100.0
_STIRRING_SWEEPS = 3
"""These part the chains where the prior gives no start."""


def with_starts(terms: ModelTerms, strategy: Strategy, options: Options) -> Options:
    """Return the keywords with the initial values of the model that the sums leave."""
    given = options.get("initvals", {})
    chains = chains_and_cores(options)[0]
    summed = strategy.marginalised
    own = given if isinstance(given, list) else [given] * chains
    flipped = [rv for rv in terms.discrete if rv in strategy.reasons and rv not in summed]
    starts: Any
    if free := [rv for rv in flipped if not _has_start(terms, rv, own)]:
        # The chains use the seed's first children.
        rng = get_random_generator(options.get("random_seed")).spawn(chains + 1)[-1]
        points = _apart(terms, free, summed, own, rng)
        starts = [_after_sums(point, strategy) for point in points]
    elif isinstance(given, list):
        starts = [_after_sums(chain, strategy) for chain in given]
    else:
        starts = _after_sums(given, strategy)
    others = {key: value for key, value in options.items() if key != "initvals"}
    return others | {"initvals": starts} if any(starts) else others


def _after_sums(initvals: dict[str, Any], strategy: Strategy) -> dict[str, Any]:
    """Leave out the summed variables, and the draws from priors that have gone into a sum."""
    summed = {rv.name for rv in strategy.marginalised}
    in_sum = {owner.name for block in strategy.blocks for owner in block.terms}
    return {
        name: value
        for name, value in initvals.items()
        if name not in summed and not (name in in_sum and is_prior(value))
    }


def _has_start(terms: ModelTerms, rv: Variable, initvals: Sequence[dict]) -> bool:
    """Tell whether the user has said where a variable starts, in any chain."""
    in_model = terms.model.rvs_to_initial_values.get(rv)
    values = [own.get(rv.name, in_model) for own in initvals]
    return any(value is not None and not is_prior(value) for value in values)


def _apart(
    terms: ModelTerms,
    flipped: list[Variable],
    summed: list[Variable],
    initvals: Sequence[dict],
    rng: np.random.Generator,
) -> list[Point]:
    """Return each chain's start. The first begins from PyMC's, and the others from the prior.

    A summed variable that shares a term with a flipped one needs a possible value too.
    """
    groups = terms.groups([*flipped, *(rv for rv in summed if rv in terms.discrete)])
    searches = [_Search(terms, group) for group in groups if not set(group).isdisjoint(flipped)]
    points: list[Point] = []
    for chain, own in enumerate(initvals):
        if chain == 0 or own is not initvals[chain - 1]:
            usual = initial_points(terms.model, own, natural=True)
            from_prior = own | {rv.name: "prior" for rv in flipped}
            prior = initial_points(terms.model, from_prior, natural=True)
        point = usual(int(rng.integers(2**30)))
        drawn = None
        if chain > 0:
            with suppress(NotImplementedError, ValueError):  # Not every prior can be drawn from.
                drawn = prior(int(rng.integers(2**30)))
        for search in searches:
            names = [rv.name for rv in search.rvs]
            if drawn is not None:
                with suppress(SamplingError):  # A vague prior's draw can be hopelessly far off.
                    point = search.possible(point | {name: drawn[name] for name in names}, rng)
                    continue
            point = search.possible(point, rng, stir=chain > 0)
        points.append(point)
    return points


class _Search:
    """Finds values of positive density for some variables that share terms."""

    def __init__(self, terms: ModelTerms, rvs: list[Variable]) -> None:
        self.terms = terms
        self.rvs = rvs

    def possible(self, point: Point, rng: np.random.Generator, stir: bool = False) -> Point:
        """Return a point, moved if it is impossible or if it is to be stirred."""
        try:
            densities = self._densities
        except ValueError:  # The density is random, so no start is known to be possible.
            return point
        values = {var: point[rv.name] for rv, var in self.terms.inputs.items()}
        with suppress(IndexError, ValueError, AssertionError):
            evaluator = Evaluator(values)
            if not stir and all(np.isfinite(evaluator.value(term)).all() for term in densities):
                return point
        vector = Layout(values).example
        self._descend(vector, rng, stir)
        moved = self._circuit.layout.split(vector[None], [self.terms.inputs[v] for v in self.rvs])
        return point | {rv.name: moved[self.terms.inputs[rv]][0] for rv in self.rvs}

    @cached_property
    def _densities(self) -> list[Variable]:
        """The terms, in no stable form: where one underflows, the circuit has the last word."""
        written = list(self.terms.written(self.rvs).values())
        return defined_everywhere(written, self.terms.model.check_bounds)

    @cached_property
    def _circuit(self) -> Circuit:
        circuit = circuit_of(self.terms, self.rvs)
        circuit.link()
        return circuit

    @cached_property
    def _moves(self) -> Moves:
        supports = [support(rv, self.terms.priors) for rv in self.rvs]
        return moves_of(self._circuit, supports)

    def _descend(self, vector: np.ndarray, rng: np.random.Generator, stir: bool) -> None:
        """Make a point possible, in place, or raise an error that says what stays impossible."""
        circuit = self._circuit
        moves = self._moves
        places = circuit.sites - POINT_START
        vector[places] = np.clip(vector[places], *moves.bounds.T)
        sweep = partial(descend, circuit.state, moves, vector, stream_of(rng))
        reaches = initial_reaches(moves)
        even = np.ones(len(circuit.state.node))
        for _ in range(_STIRRING_SWEEPS if stir else 0):
            sweep(even, 0.0, reaches, True)
        # When the latent variables' own gaps count for more, what is left is in the observations.
        strict = even.copy()
        for rv in self.rvs:
            strict[joined(circuit.summands.get(rv.name, []))] = _LATENT_WEIGHT
        patience = max(_LEAST_PATIENCE, _PATIENT_VISITS // places.size)
        if circuit.whole:
            patience = _LEAST_PATIENCE
        for weights, temperature in ((even, 0.0), (even, _WARM), (even, 0.0), (strict, 0.0)):
            least = np.inf
            idle = 0
            while idle < patience:
                gaps = sweep(weights, temperature, reaches, False)
                if not gaps.any():
                    return
                total = gaps @ weights
                idle = 0 if total <= least - 1 else idle + 1
                least = min(least, total)
        raise SamplingError(self._failure(gaps))

    def _failure(self, gaps: np.ndarray) -> str:
        """Name the elements that have a gap, with their values if they are observed."""
        data = {rv.name: value for rv, value in observations(self.terms.model).items()}
        found = []
        for name, (elements, *checks) in self._circuit.summands.items():
            seen = self.terms.priors.value(data[name]) if name in data else np.zeros(0)
            indices = np.argwhere(gaps[elements])
            for index in indices:
                label = f"{name}{index.tolist()}" if index.size else name
                is_known = name in data and np.shape(seen)[: index.size] == elements.shape
                found.append(f"{label} = {seen[tuple(index)]}" if is_known else label)
            if not len(indices) and gaps[joined(checks)].any():
                found.append(f"the parameters of {name}")
        names = listing(rv.name for rv in self.rvs)
        return (
            f"sample found no values of {names} at which the model has a positive density. The "
            f"nearest that it found still give probability zero to {listing(found)}. Check the "
            "data there, and the other variables' initial values. If you know a possible state, "
            "give it in initvals."
        )
