"""Where the chains of ``sample`` start.

Chains that share a state which no flip can leave agree with each other, and are all wrong. So the
flipped variables start apart, at states of positive density, where R-hat can see that.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from pymc.util import get_random_generator
from pytensor.graph.basic import Variable

from pymc_stein.factors.supports import support
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.marginal.terms import ModelTerms
from pymc_stein.model.initial_values import initial_points, is_prior
from pymc_stein.sampling.keywords import Options, chains_and_cores
from pymc_stein.sampling.strategy import Strategy

Point = dict[str, np.ndarray]
"""A value for each free variable, by name and on its natural scale."""

_TRIES = 20
"""The draws from the prior, and then the transfers, that a chain tries. Each costs a density."""


def with_starts(terms: ModelTerms, strategy: Strategy, options: Options) -> Options:
    """Return the keywords with the initial values of the model that the sums leave."""
    given = options.get("initvals", {})
    chains = chains_and_cores(options)[0]
    found = {rv.name: _possible_cells(terms, rv) for rv in strategy.transferred}
    cells = {name: value for name, value in found.items() if value is not None}
    summed = strategy.marginalised
    own = given if isinstance(given, list) else [given] * chains
    flipped = [rv for rv in terms.discrete if rv in strategy.reasons and rv not in summed]
    starts: Any
    if free := [rv for rv in flipped if not _has_start(terms, rv, own)]:
        # The chains use the seed's first children.
        rng = get_random_generator(options.get("random_seed")).spawn(chains + 1)[-1]
        points = _apart(terms, free, cells, own, rng)
        starts = [_after_sums(point, strategy) for point in points]
    elif isinstance(given, list):
        starts = [_after_sums(cells | chain, strategy) for chain in given]
    else:
        starts = _after_sums(cells | given, strategy)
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
    rvs: list[Variable],
    cells: Point,
    initvals: Sequence[dict],
    rng: np.random.Generator,
) -> list[Point]:
    """Return each chain's start. The first keeps PyMC's, if that is possible."""

    def drawing(overrides: dict) -> Callable[[], Point]:
        draw = initial_points(terms.model, overrides, natural=True)
        return lambda: draw(int(rng.integers(2**30)))

    groups = [(group, _possibility(terms, group)) for group in terms.groups(rvs)]
    points: list[Point] = []
    for chain, own in enumerate(initvals):
        if chain == 0 or own is not initvals[chain - 1]:
            usual = drawing(cells | own)
            prior = drawing(own | {rv.name: "prior" for rv in rvs})
        point = usual()
        for group, is_possible in groups:
            if chain > 0 or not is_possible(point):
                drawn = _drawn(point, group, prior, is_possible)
                point = drawn or _transferred(point, group, terms, is_possible, rng)
        points.append(point)
    return points


def _possibility(terms: ModelTerms, rvs: list[Variable]) -> Callable[[Point], bool]:
    """Return a test of whether all the densities that some variables affect are positive."""
    try:
        densities = terms.affected_by(rvs).values()
    except ValueError:  # The density is random, so no start is known to be possible.
        return lambda point: False

    def is_possible(point: Point) -> bool:
        evaluator = Evaluator({var: point[rv.name] for rv, var in terms.inputs.items()})
        try:
            return all(np.isfinite(evaluator.value(term)).all() for term in densities)
        except (IndexError, ValueError):
            return False

    return is_possible


def _drawn(
    point: Point,
    rvs: list[Variable],
    prior: Callable[[], Point],
    is_possible: Callable[[Point], bool],
) -> Point | None:
    """Return a possible point with some variables drawn from their prior, if one turns up."""
    with suppress(NotImplementedError, ValueError):  # Not every prior can be drawn from.
        for _ in range(_TRIES):
            draw = prior()
            if is_possible(moved := point | {rv.name: draw[rv.name] for rv in rvs}):
                return moved
    return None


def _transferred(
    point: Point,
    rvs: list[Variable],
    terms: ModelTerms,
    is_possible: Callable[[Point], bool],
    rng: np.random.Generator,
) -> Point:
    """Move units within rows while that is possible. This keeps totals, which the prior misses."""
    for rv in (rv for rv in rvs if rv.ndim and rv.dtype != "bool"):
        bounds = support(rv, terms.priors)
        for _ in range(_TRIES):
            value = point[rv.name].copy()
            if not len(givers := np.argwhere((bounds.lower < value) & (value <= bounds.upper))):
                break
            *row, giver = givers[rng.integers(len(givers))]
            value[(*row, giver)] -= 1
            taker = rng.choice(np.flatnonzero((value < bounds.upper)[tuple(row)]))
            value[(*row, taker)] += 1
            if is_possible(moved := point | {rv.name: value}):
                point = moved
    return point


def _possible_cells(terms: ModelTerms, rv: Variable) -> np.ndarray | None:
    """Return cells at or above the least that their observations allow, if the start's are not.

    PyMC starts near the prior mean, which a count that was thinned can exceed.
    """
    var = terms.inputs[rv]
    start = terms.point[terms.inputs[rv]]
    densities = [term for owner, term in terms.affected_by([rv]).items() if owner is not rv]
    densities = [term for term in densities if Evaluator(terms.point).shape(term) == start.shape]

    def possible(cells: np.ndarray) -> np.ndarray:
        evaluator = Evaluator(terms.point | {var: cells})
        return np.all([np.isfinite(evaluator.value(term)) for term in densities], axis=0)

    total = start.sum(axis=-1, keepdims=True)
    if not densities or possible(start).all():
        return None
    low = 0 * start
    high = total + 0 * start
    while (low < high).any():
        middle = (low + high) // 2
        allowed = possible(middle)
        low = np.where(allowed, low, np.minimum(middle + 1, high))
        high = np.where(allowed, middle, high)
    share, rest = np.divmod(total - low.sum(axis=-1, keepdims=True), start.shape[-1])
    cells = low + share + (np.arange(start.shape[-1]) < rest)
    return cells if (share >= 0).all() and possible(cells).all() else None
