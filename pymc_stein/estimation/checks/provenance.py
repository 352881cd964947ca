"""Is this the model that made the trace? The evidence that the trace itself stores."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from pymc import Model

from pymc_stein.estimation.context import Context
from pymc_stein.estimation.findings import Finding, unfit
from pymc_stein.estimation.sample import Sample
from pymc_stein.marginal.block import CUT_SHORT
from pymc_stein.marginal.plan import Plan, plan_of
from pymc_stein.messages import listing
from pymc_stein.model.log_density import LogDensity
from pymc_stein.model.recorded_data import changed_data
from pymc_stein.model.statistic import Arrays, read_variables
from pymc_stein.traces.chunks import Chunk, read
from pymc_stein.traces.draws import Draws
from pymc_stein.traces.stan import APPROXIMATE

_COMPARED = 200
_ANOTHER = "the model did not make the trace"


def is_approximation(draws: Draws) -> bool:
    """Tell whether a whole trace was made without running a sampler, as by ADVI."""
    attrs = draws.posterior.attrs
    if attrs.get("inference_library") == "stan":
        return attrs.get("method") in APPROXIMATE
    made_by_pymc = attrs.get("inference_library") == "pymc" and "observed_data" in draws.groups
    return made_by_pymc and "sampling_time" not in attrs and not draws.groups.get("sample_stats")


def stored_logp(draws: Draws) -> np.ndarray | None:
    """Return the log density that the sampler recorded. It is blank unless NUTS moved last."""
    for found in (draws.stat("lp"), draws.stat("logp")):
        if found is not None and np.isfinite(found).any() and (found != found.flat[0]).any():
            return found
    return None


def _matches(stored: np.ndarray, logp: np.ndarray, sample: Sample | None) -> bool:
    """Compare log densities up to a constant, within what draws in single precision allow."""
    room = 1e-6 + 3e-7 * np.abs(logp)
    if sample is None:
        room += 1e-3
    elif sample.score.size:
        room += 3e-7 * (np.abs(sample.score) * (1 + np.abs(sample.position))).sum(axis=1)
    elif sample.position.size:
        room += 1e-4
    for difference in (stored - logp, stored + logp):  # NumPyro stores the potential energy.
        with np.errstate(invalid="ignore"):
            off = np.abs(difference - np.nanmedian(difference)) > room + np.median(room)
        if off.mean() < 0.02:
            return True
    return False


def matches(context: Context, stored: np.ndarray | None) -> bool:
    """Tell whether a log density for each draw is the model's."""
    training = context.training
    if stored is None or not training.logp.size or not np.isfinite(stored).any():
        return False
    return _matches(stored.ravel()[training.index], training.logp, training)


def rules_out(draws: Draws, logp: np.ndarray) -> bool:
    """Tell whether an unweighted trace stores a log density other than this one."""
    stored = stored_logp(draws)
    return (
        stored is not None
        and draws.log_weight is None
        and not draws.summed
        and not _matches(stored.ravel(), logp.ravel(), None)
    )


def check_data(draws: Draws, model: Model) -> Iterator[Finding]:
    """Find data that has changed since the trace was made, unless ``reweight`` changed it."""
    if "target_lp" not in draws.stats and (names := changed_data(draws, model)):
        yield unfit(
            _ANOTHER,
            f"The model is not the one that made the trace: its data {listing(names)} "
            "differs from the trace's, so the draws describe the old data.",
            "Undo pm.set_data, or use reweight for the new data.",
        )


def check_ranges(draws: Draws, plan: Plan) -> Iterator[Finding]:
    """Find draws that a marginal model may have made, with too short a range for a count."""
    if not plan.widenings:
        return
    # A sampler that moved a count, or that checked its range, has not cut it short.
    sound = draws.summed if draws.is_completed else draws.summed.union(draws.posterior)
    if names := [rv.name for rv in plan_of(plan.model).truncated if rv.name not in sound]:
        yield Finding(message=CUT_SHORT.format(listing(names)), refuses=False)


def _stored_for(context: Context) -> np.ndarray | None:
    """Return the stored log density, unless it may be of the same model summed differently."""
    draws = context.draws
    stored = stored_logp(context.draws)
    target = context.target
    if stored is None or target is None:
        return stored
    if draws.is_completed and not target.marginalised:
        return None
    if draws.summed == {rv.name for rv in target.marginalised} or matches(context, stored):
        return stored
    lacking = draws.is_completed or any(
        rv.name not in draws.posterior for rv in target.marginalised
    )
    if draws.summed or lacking:
        return None
    if not target.marginalised:
        return stored
    arrays: Arrays = {}
    read_variables(target.model.free_RVs, draws, target.model, arrays)
    count = min(draws.shape[1], _COMPARED)
    joint, points = target.joint(read(arrays, Chunk(0, 0, count)))
    whole = joint.possible(points).all() and _matches(
        stored[0, :count], joint.density(points)[0], None
    )
    return None if whole else stored


class Law(NamedTuple):
    """Under which weights the draws follow the model. By default, under their own."""

    log_weight: np.ndarray | None = None
    """The weights from before ``reweight``, if it is those."""
    undecided: np.ndarray | None = None
    """The same, if nothing that is stored can tell."""
    findings: tuple[Finding, ...] = ()


def law_of_model(context: Context) -> Law:
    """Find whether the model is the weighted draws' law, or their law before ``reweight``."""
    draws = context.draws
    stored = _stored_for(context)
    earlier = draws.stat("base_log_weight")
    if draws.log_weight is not None:
        base = np.zeros(draws.shape) if earlier is None else earlier
        with np.errstate(invalid="ignore"):
            implied = None if stored is None else stored + draws.log_weight - base
        if any(matches(context, lp) for lp in (draws.stat("target_lp"), implied)):
            return Law()
        if matches(context, stored):
            return Law(log_weight=base)
    if context.target is not None and stored is not None and not matches(context, stored):
        told = (
            "The model is not the one that made the trace: its log density differs from the "
            "stored one, so a prior, a transform or some data has changed."
        )
        remedy = "Pass the original model, or use reweight for the new one."
        return Law(findings=(unfit(_ANOTHER, told, remedy),))
    return Law() if draws.log_weight is None else Law(undecided=earlier)


def misread_parts(context: Context, target: LogDensity) -> Iterator[int]:
    """Yield the stored arrays of the statistic that are not what the model computes."""
    sample = context.training.rows(slice(0, min(len(context.training), 32)))
    for k, part in enumerate(context.statistic.parts):
        if part.expression is None or part.key is None or part.expression in target.model.free_RVs:
            continue
        if context.conditionals:  # Their route was chosen by the same comparison.
            continue
        stored = sample.values[:, part.columns]
        try:
            computed = target.function(part.expression)(sample.points)
        except (ValueError, IndexError):
            yield k
            continue
        room = 1e-5 * np.abs(stored).max(axis=0, initial=0.0)
        if computed.shape != stored.shape or (np.abs(computed - stored) > room).any():
            yield k
