"""Attach the pairs to a problem, and take away whatever its draws cannot bear.

Each mistake looked for here makes a corrected estimate wrong while its error bar shrinks.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_stein.checks import provenance
from pymc_stein.corrections.problem import Problem
from pymc_stein.checks.statistic import FEWEST_DRAWS, check_statistic, sampler_fault
from pymc_stein.corrections.tallies import RARE
from pymc_stein.messages import listing
from pymc_stein.models.breaks import find_breaks
from pymc_stein.models.site_density import warn_of_slow_ops
from pymc_stein.models.target import Target
from pymc_stein.numerics import diagnostics
from pymc_stein.pairs.flip import FlipPair
from pymc_stein.pairs.jump import MOST_AXES, JumpPair, principal_steps
from pymc_stein.pairs.sample import Sample
from pymc_stein.pairs.sources import source_for
from pymc_stein.structure.sites import read_moves
from pymc_stein.traces.containers import SAMPLE_DIMS

MOST_VARIABLES = 500_000
_PLAIN = "These are the plain estimates."
_TESTED = 1000
"""At most this many columns of each kind are tested."""


class _Unfit(Exception):
    """No pair can be used. The message says why."""


def attach_pairs(
    problem: Problem,
    *,
    score: Any = None,
    logp: Callable | None = None,
    grad: Callable | None = None,
    moves: str | Sequence[str] = "flip",
    for_levels: bool = False,
) -> None:
    """Read the pilot with all the pairs that hold.

    An estimator ``for_levels`` follows the statistic's elements jointly, and uses no gradient.
    """
    read_moves(moves)
    reader, draws, model = problem.reader, problem.draws, problem.model
    try:
        given = any(item is not None for item in (score, logp, grad))
        checked = model is not None and not given and "target_lp" not in draws.stats
        if checked and (names := provenance.changed_data(draws, model)):
            raise _Unfit(
                f"The model is not the one that made the trace: its data {listing(names)} "
                "differs from the trace's. Undo pm.set_data, or use reweight."
            )
        if given or model is not None or reader.controls is None:
            reader.source = source_for(draws, problem.arrays, model, score, logp, grad)
        if reader.source is not None and reader.source.width > MOST_VARIABLES:
            raise ValueError(f"The model has more than {MOST_VARIABLES:,} elements. Use average.")
        _examine(problem, moves, for_levels)
    except _Unfit as reason:
        if reason.args:
            problem.notes.append(f"{reason} {_PLAIN}")
        problem.usable[:] = False
        reader.source = reader.flip = reader.jump = None
        pilot = problem.pilot
        problem.pilot = Sample(pilot.index, pilot.values, pilot.weights, pilot.weights)
    if not problem.exact:
        check_statistic(problem, mixing=not (for_levels and "flat" in draws.posterior.attrs))


def _examine(problem: Problem, moves: str | Sequence[str], for_levels: bool) -> None:
    reader, pilot = problem.reader, problem.pilot
    target = reader.source.target if reader.source else None
    _check_finite(pilot)
    undecided = _choose_weights(problem, target)
    if target is not None:
        warn_of_slow_ops(target.compiled().slow_ops)
        for k in list(provenance.misread_parts(problem, target)):
            problem.statistic.parts[k].expression = None
        if target.discrete:
            reader.flip = FlipPair(target, problem.statistic, moves, for_levels)
    source, position = reader.source, np.empty((0, 0)) if pilot.position is None else pilot.position
    if source and source.has_logp and pilot.score is None and 0 < position.shape[1] <= MOST_AXES:
        reader.jump = JumpPair(source.logp, source.positions, principal_steps(position))
    reader.add_moves(pilot)
    if pilot.drifts is not None and problem.overlap is not None and not position.size:
        balance = np.abs(pilot.weights @ pilot.drifts) <= 1e-11 * (
            pilot.weights @ np.abs(pilot.drifts)
        )
        problem.exact = bool(balance.all() and pilot.drifts.any()) and problem.stride == 1
    if problem.exact:
        problem.usable[:] = False  # There is nothing to correct.
        return
    _check_sampler(problem)
    if reader.flip is not None:
        _choose_drifts(problem, reader.flip)
    _check_mixing(problem, for_levels)
    if pilot.score is not None:
        _check_smoothness(problem, target, quietly=for_levels)
    _check_means(problem, undecided)


def _check_finite(pilot: Sample) -> None:
    for values, what in [
        (pilot.points, "Some draws are NaN, infinite, or on the very edge of their support."),
        (pilot.logp, "Some draws are impossible under this model, so it did not make the trace."),
        (pilot.score, "The gradient is NaN or infinite at some draws."),
        (pilot.given, "The controls are NaN or infinite at some draws."),
    ]:
        if values is not None and not np.isfinite(values).all():
            raise _Unfit(what)


def _use_weights(problem: Problem, log_weight: np.ndarray) -> None:
    weights, problem.model_log_weight = diagnostics.normalised(log_weight), log_weight
    problem.arrays["the model's weights"] = xr.Variable(SAMPLE_DIMS, weights)
    problem.pilot.control_weights = weights.ravel()[problem.pilot.index]


def _choose_weights(problem: Problem, target: Target | None) -> np.ndarray | None:
    """Find whether the model is the weighted draws' law, or their law before ``reweight``.

    If nothing stored can tell, return the earlier log weights, for the controls' means to decide.
    """
    draws, stored = problem.draws, provenance.stored_logp(problem.draws)
    earlier = draws.stat("base_log_weight")
    if draws.log_weight is not None:
        base = np.zeros(draws.shape) if earlier is None else earlier
        with np.errstate(invalid="ignore"):
            implied = None if stored is None else stored + draws.log_weight - base
        if any(provenance.matches(problem, lp) for lp in (draws.stat("target_lp"), implied)):
            return None
        if provenance.matches(problem, stored):
            _use_weights(problem, base)
            return None
    if target is not None and provenance.contradicts(problem):
        raise _Unfit(
            "The model is not the one that made the trace: its log density differs from the "
            "stored one. A prior, a transform or some data has changed."
        )
    return earlier if draws.log_weight is not None else None


def _check_sampler(problem: Problem) -> None:
    draws = problem.draws
    if draws.size < FEWEST_DRAWS or draws.shape[1] < 8:
        raise _Unfit(
            f"There are too few draws: {draws.shape[1]} in each of {draws.shape[0]} chains."
        )
    if problem.overlap is not None and problem.overlap.poor:
        raise _Unfit
    if fault := sampler_fault(problem):
        raise _Unfit(fault)


def _some(columns: np.ndarray) -> np.ndarray:
    return columns[..., :: -(-columns.shape[-1] // _TESTED) or 1]


def _choose_drifts(problem: Problem, flip: FlipPair) -> None:
    """Keep the drifts of sites that have changed often: the rest have not shown their mean."""
    pilot, total = problem.pilot, flip.columns[-1]
    assert pilot.points is not None and pilot.drifts is not None
    changes = np.zeros(total)
    for start in range(0, total, _TESTED):
        columns = np.arange(start, min(start + _TESTED, total))
        changes[columns] = np.count_nonzero(
            np.diff(flip.anchors(pilot.points, columns), axis=0), axis=0
        )
    problem.drift_columns = np.flatnonzero(changes >= 2 * RARE)
    unseen = np.abs(pilot.control_weights @ pilot.drifts[:, changes == 0]) / len(pilot)
    problem.blind = float(unseen.max(initial=0.0) / flip.share.max())


def _name_of(problem: Problem, coordinates: np.ndarray) -> str:
    source = problem.reader.source
    if source is None or source.target is None:
        return f"coordinate {listing(np.flatnonzero(coordinates))}"
    target, places = source.target, source.positions[coordinates]
    slices = target.layout.slices.items()
    hit = [var for var, part in slices if ((part.start <= places) & (places < part.stop)).any()]
    return listing(target.model.values_to_rvs[var].name for var in hit)


def _check_mixing(problem: Problem, for_levels: bool) -> None:
    pilot, flip = problem.pilot, problem.reader.flip
    if pilot.position is not None and pilot.position.size:
        constant = (pilot.position == pilot.position[0]).all(axis=0)
        if constant.any():
            raise _Unfit(f"The draws of {_name_of(problem, constant)} are constant.")
    if for_levels and "flat" in problem.draws.posterior.attrs:
        return  # The levels' frequencies, which mix slowest there, are not used.
    if pilot.position is not None and pilot.position.size:
        position = problem.by_chain(pilot.position)
        spread = np.abs(position - np.median(position, axis=(0, 1)))
        r_hat = np.fmax(diagnostics.plain_r_hat(position), diagnostics.plain_r_hat(spread))
        if (r_hat > 1.1).any():
            raise _Unfit(
                f"The chains disagree about {_name_of(problem, r_hat > 1.1)} (r_hat "
                f"{np.nanmax(r_hat):.2f}): they have not converged, or sit in different modes."
            )
    if flip is not None and pilot.points is not None:
        target = flip.target
        sites = problem.by_chain(pilot.points[:, _some(target.layout.positions(target.discrete))])
        if (diagnostics.plain_r_hat(sites) > 1.5).any():
            raise _Unfit(
                "The chains disagree about the discrete variables: they sit in different modes."
            )


def _check_smoothness(problem: Problem, target: Target | None, quietly: bool) -> None:
    """Drop the score if integration by parts does not hold for it."""
    pilot, note = problem.pilot, None
    assert pilot.points is not None and pilot.score is not None
    if target is not None and (names := find_breaks(target, pilot.points)):
        note = (
            f"The density has an edge or a jump within reach of the draws, in {listing(names)}, so "
            "its gradient cannot be used. A bound should be a transform."
        )
    elif (heavy := diagnostics.heavy_tailed(pilot.score * pilot.control_weights[:, None])).any():
        note = (
            f"The gradient in {_name_of(problem, heavy)} has tails too heavy for a control to have "
            "a variance."
        )
    if note is not None:
        pilot.score = None
        if not quietly:
            rest = problem.reader.flip is not None or pilot.given is not None
            problem.notes.append(
                f"{note} {'Only the other controls are used.' if rest else _PLAIN}"
            )


def _control_columns(problem: Problem) -> np.ndarray:
    pilot = problem.pilot
    columns = [np.empty((len(pilot), 0)), pilot.jumps]
    if pilot.drifts is not None:
        columns.append(pilot.drifts[:, _some(problem.drift_columns)])
    if pilot.score is not None and pilot.position is not None:
        score, position = _some(pilot.score), _some(pilot.position)
        position = position - np.average(position, axis=0, weights=pilot.control_weights)
        columns += [score, position * score + 1]
        first, second = np.triu_indices(min(score.shape[1], 16), 1)
        columns.append(position[:, first] * score[:, second])
    return np.concatenate([part for part in columns if part is not None], axis=1)


def _check_means(problem: Problem, earlier: np.ndarray | None) -> None:
    pilot, columns = problem.pilot, _control_columns(problem)

    def vanish(controls: np.ndarray, weights: np.ndarray) -> bool:
        series = problem.by_chain(controls * weights[:, None]) if controls.size else None
        return series is None or diagnostics.surprise(series).max() <= 1

    holds = vanish(columns, pilot.control_weights)
    if earlier is not None and columns.size:
        held = vanish(columns, diagnostics.normalised(earlier).ravel()[pilot.index])
        if holds and held:
            raise _Unfit  # The model could be either law, and only the plain estimate suits both.
        if held:
            _use_weights(problem, earlier)
        holds = holds or held
    if not holds:
        raise _Unfit(
            "The controls do not average to zero, so the draws do not follow this model: it is "
            "not the one that made them, they are approximate or unconverged, or it has an edge."
        )
    if pilot.given is not None and not vanish(pilot.given, pilot.control_weights):
        raise _Unfit("The controls that were given do not have the means that were given.")
