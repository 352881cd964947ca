"""Attach the pairs to a problem, run the checks, and take away what their verdict drops."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import numpy as np
from pymc import Model

from pymc_stein.estimation.checks import controls, modes, provenance, sampler
from pymc_stein.estimation.checks.limits import check_reach
from pymc_stein.estimation.checks.settled import check_settled
from pymc_stein.estimation.checks.statistic import check_statistic
from pymc_stein.estimation.checks.unvisited import check_summed, check_unvisited
from pymc_stein.estimation.context import Problem
from pymc_stein.estimation.controls.flip import FlipPair, count_steps
from pymc_stein.estimation.controls.jump import MOST_AXES, JumpPair, principal_steps
from pymc_stein.estimation.controls.unseen import Unseen
from pymc_stein.estimation.findings import Finding, unfit
from pymc_stein.estimation.routes import AS_DRAWN, Route, route_of, sums
from pymc_stein.estimation.sources import ModelSource, source_for
from pymc_stein.factors.moves import read_moves
from pymc_stein.marginal.completion import with_sites
from pymc_stein.marginal.log_density import MarginalDensity
from pymc_stein.model.site_density import warn_of_slow_ops
from pymc_stein.model.stored_gradients import has_stored_gradients
from pymc_stein.numerics.diagnostics import RARE, normalised

MOST_VARIABLES = 500_000
_STORED_DIGITS = 1e-5
"""In sds. Stored gradients can have as few as six digits, and nothing here can check them."""


def attach_pairs(
    problem: Problem,
    *,
    score: Any = None,
    logp: Callable | None = None,
    grad: Callable | None = None,
    moves: str | Sequence[str] | None = None,
    for_levels: bool = False,
    routes: Collection[Route] = AS_DRAWN,
    or_plain: bool = False,
) -> None:
    """Read the training set with all the pairs that hold.

    An estimator ``for_levels`` follows the statistic's elements jointly, and uses no gradient. The
    model is reduced if all arrays take one of the ``routes``, and no ``moves`` are asked for.
    With ``or_plain``, a trace that has no model and no gradient is no error.
    """
    reduced = sums(problem, score=score, logp=logp, grad=grad, moves=moves)
    form = _take(problem, routes) if reduced and routes else "whole"
    if moves is not None:
        read_moves(moves)
    reader = problem.reader
    draws = problem.draws
    model = problem.model
    given = any(item is not None for item in (score, logp, grad))
    if model is not None and not given:
        problem.note(provenance.check_data(draws, model))
        problem.note(provenance.check_ranges(draws, model))
    if model is None and not given and has_stored_gradients(draws):
        problem.note([Finding(refuses=False, doubt=_STORED_DIGITS)])
    elif model is None and not given and or_plain:
        problem.note(
            [unfit("there is no model; to gain, pass model=, or score=, or logp= and grad=")]
        )
    if problem.has_pairs and (given or model is not None or reader.controls is None):
        if model is not None and not given:
            reader.source = _model_source(problem, model, form)
        else:
            reader.source = source_for(draws, problem.arrays, model, score, logp, grad)
        if reader.source.width > MOST_VARIABLES:
            raise ValueError(f"The model has more than {MOST_VARIABLES:,} elements. Use average.")
    _examine(problem, moves, for_levels)


def _take(problem: Problem, routes: Collection[Route]) -> str:
    """Return the form of the model that serves every array, and give the reader their laws."""
    found = [route_of(problem, part) for part in problem.statistic.parts]
    conditionals = [conditional for _, conditional in found if conditional is not None]
    forms = {route.form if route in routes else "whole" for route, _ in found}
    if len(forms) > 1 or forms == {"whole"} or 0 < len(conditionals) < len(found):
        return "whole"
    problem.reader.conditionals = conditionals
    if Route.MOMENTS in routes:
        problem.note(check_settled(problem))
    return forms.pop()


def _model_source(problem: Problem, model: Model, form: str) -> ModelSource:
    # With no continuous variable there is no score to check, and the flips test the draws instead.
    form = "whole" if form == "summed" and not model.continuous_value_vars else form
    if form == "whole" and any(rv.name not in problem.draws.posterior for rv in model.free_RVs):
        problem.draws = with_sites(problem.draws, model, problem.progressbar)
    source = ModelSource(model, problem.draws, problem.arrays, form)
    for conditional in problem.conditionals:
        conditional.reads(source.target)
    return source


def with_flips(problem: Problem, for_levels: bool = False) -> Problem:
    """Return the same problem under the whole model's pairs, which some fields describe."""
    if not problem.conditionals:
        return problem
    result = Problem(problem.draws, problem.items, problem.model, problem.progressbar)
    attach_pairs(result, for_levels=for_levels, routes=())
    return result


def attach_no_pairs(problem: Problem, mixing: bool = True) -> None:
    """Run the checks for an estimator that uses no pair."""
    problem.note(_check_trace(problem))
    problem.note(check_statistic(problem, mixing))


def _check_trace(problem: Problem) -> Iterator[Finding]:
    yield from sampler.check_axes(problem.draws)
    yield from sampler.check_size(problem.draws)
    yield from sampler.check_overlap(problem)
    yield from sampler.check_record(problem)


def _examine(problem: Problem, moves: str | Sequence[str] | None, for_levels: bool) -> None:
    """Go on for as long as some pair is left, and then do as the verdict says."""
    stages = _stages(problem, moves, for_levels)
    while problem.has_pairs and (findings := next(stages, None)) is not None:
        problem.note(findings)
    if not problem.exact:
        problem.note(_check_trace(problem))  # These matter to the plain estimate too.
        problem.note(check_statistic(problem, not (for_levels and problem.draws.is_flat)))
    if not problem.has_pairs:
        problem.drop_pairs()
    elif "score" in problem.verdict().dropped:
        problem.training.score = None
    if problem.has_pairs and not for_levels:
        problem.note(check_reach(problem))


def _stages(
    problem: Problem, moves: str | Sequence[str] | None, for_levels: bool
) -> Iterator[Iterator[Finding] | list[Finding]]:
    """Yield the checks' findings. Each stage can rely on the earlier ones having passed."""
    yield controls.check_finite(problem)
    log_weight, undecided, findings = provenance.law_of_model(problem)
    yield findings
    if log_weight is not None:
        problem.weigh_controls(log_weight)
    _add_pairs(problem, moves, for_levels)
    if enumeration := list(controls.check_enumeration(problem)):
        problem.exact = True
        yield enumeration
        return
    yield _check_trace(problem)
    yield modes.check_movement(problem)
    # A flat run mixes slowest in the levels' frequencies, which the ratios do not use.
    mixing = not (for_levels and problem.draws.is_flat)
    if problem.unseen is not None and mixing and not problem.is_mode:
        yield check_unvisited(problem, problem.unseen)
    if isinstance(problem.target, MarginalDensity) and not problem.is_mode:
        yield check_summed(problem, problem.target)
    if mixing and not problem.is_mode:
        yield _split_modes(problem, moves, for_levels)
    yield controls.check_smoothness(problem, quietly=for_levels)
    smooth = "score" not in problem.verdict().dropped
    columns = controls.control_columns(problem, problem.drift_columns, smooth)
    if undecided is not None and columns.size:
        yield _choose_law(problem, columns, undecided)
    yield controls.check_means(problem, columns)


def _add_pairs(problem: Problem, moves: str | Sequence[str] | None, for_levels: bool) -> None:
    reader = problem.reader
    training = problem.training
    target = problem.target
    if target is not None and training.points is not None:
        warn_of_slow_ops(target.slow_ops())
        for k in list(provenance.misread_parts(problem, target)):
            problem.statistic.parts[k].expression = None
        if target.discrete:
            steps = count_steps(target, training.points) if for_levels else None
            reader.flip = FlipPair(target, problem.statistic, moves, for_levels, steps)
    source = reader.source
    position = np.empty((0, 0)) if training.position is None else training.position
    if source and source.has_logp and training.score is None and 0 < position.shape[1] <= MOST_AXES:
        reader.jump = JumpPair(source.logp, source.positions, principal_steps(position))
    reader.add_moves(training)
    if reader.flip is not None and training.points is not None:
        # The drifts of sites that have hardly changed have not shown their mean.
        problem.drift_columns = np.flatnonzero(reader.flip.changes(training.points) >= 2 * RARE)
        problem.unseen = Unseen(reader.flip, training)


def _split_modes(
    problem: Problem, moves: str | Sequence[str] | None, for_levels: bool
) -> list[Finding]:
    """Give each mode a problem of its own. The ratios of levels need no fit, and so no split."""
    agreement = modes.Agreement(problem)
    if not (about := agreement.dispute()):
        return []
    groups = agreement.modes()
    if not for_levels:
        problem.modes = [problem.of_chains(chains) for chains in groups]
        for mode in problem.modes:
            _examine(mode, moves, for_levels)
    return [modes.disagreement(about, len(groups), separately=not for_levels)]


def _choose_law(problem: Problem, columns: np.ndarray, earlier: np.ndarray) -> list[Finding]:
    """Let the controls' means tell whether the model is the law from before ``reweight``."""
    training = problem.training
    if not controls.vanish(problem, columns, normalised(earlier).ravel()[training.index]):
        return []
    if controls.vanish(problem, columns, training.control_weights):
        return [unfit("the model could be the weighted law or the unweighted one")]
    problem.weigh_controls(earlier)
    return []
