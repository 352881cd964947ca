"""Sampling with every value of a statistic equally likely."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc import Model
from pymc.step_methods.compound import CompoundStep
from pytensor.graph.basic import Variable

from pymc_stein.factors.sites import is_discrete, prior_evaluator
from pymc_stein.factors.supports import support
from pymc_stein.histogram.flattening import MOST_KNOTS, Flattener
from pymc_stein.histogram.tilt import Polyline, scalar_of, tilt
from pymc_stein.messages import positive_integer, progress, warn
from pymc_stein.model.initial_values import initial_points
from pymc_stein.model.lookup import require_model
from pymc_stein.steps.flip.step import SingleSiteFlip
from pymc_stein.steps.no_hold.step import NoHoldMetropolis
from pymc_stein.traces.containers import groups_of, rebuild

_ROUNDS = 60


def sample_flat(
    statistic: Any,
    *,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    random_seed: Any = None,
    model: Model | None = None,
    limits: Sequence[float] | None = None,
    bins: Any = None,
    sweeps: int = 4,
    moves: str | Sequence[str] = "flip",
    progressbar: bool = True,
    **kwargs: Any,
) -> Any:
    """Sample so that a statistic spans its whole range, and weight the draws back to the model.

    Tuning learns ``eta = 1 / p(W)`` from the running transition matrix, and then freezes it. Give
    the result to :func:`transition_matrix` for probabilities that no ordinary run would reach.

    Parameters
    ----------
    statistic : str or TensorVariable
        A scalar of the model.
    draws, tune, chains, random_seed, model, progressbar
        As for ``pm.sample``. Three quarters of all the tuning draws go to learning eta.
    limits : (low, high), optional
        How far to go. The bulk is always covered, since it sets the scale of the rest. By
        default all of a finite range, down to 1e-40 for an unbounded count, and 7 standard
        deviations for a continuous statistic.
    bins : int or sequence of float, optional
        For a continuous statistic: how many bins lie between the limits, or their edges.
    sweeps, moves
        As for :class:`SingleSiteFlip`, which takes the finite variables.
    **kwargs
        For ``pm.sample``, such as ``cores``.

    Returns
    -------
    InferenceData or DataTree
        A weighted trace. ArviZ ignores weights: see :func:`resample`.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model():
    ...     x = pm.Bernoulli("x", 0.01, shape=10)
    ...     flat = ps.sample_flat(x.sum(), random_seed=1, cores=1, progressbar=False)
    ...     law = ps.transition_matrix(flat, x.sum())
    >>> f"{float(law['estimate'].sel(level=10)):.1e}"
    '1.0e-20'
    """
    model = require_model(model, "sample_flat")
    value = scalar_of(statistic, model)
    for name, count in {"draws": draws, "tune": tune, "chains": chains}.items():
        positive_integer(name, count)
    if tune * chains < 200:
        raise ValueError(
            "sample_flat learns eta while it tunes: tune times chains must be 200 or more."
        )
    if limits is not None and not (np.shape(limits) == (2,) and limits[0] < limits[1]):
        raise ValueError(f"limits must be (low, high) with low below high, not {limits!r}.")
    if "step" in kwargs:
        raise TypeError("sample_flat chooses its own steps. For others, use tilt and pm.sample.")
    learning, sampling = np.random.default_rng(random_seed).spawn(2)
    line = Polyline(MOST_KNOTS)
    tilted = tilt(value, line, model=model)
    start = initial_points(tilted)(0)
    step, finite = _steps(tilted, start, sweeps, moves, kwargs.pop("target_accept", 0.9))
    total = tune * chains * 3 // 4
    _seed(step, learning, total)
    point, rows = _run(step, start, total // 8)
    flattener = Flattener(model, value, rows[len(rows) // 3 :], limits, bins, moves, finite)
    length = max((total - total // 8) // _ROUNDS, 10)
    rounds = (total - total // 8) // length
    for _ in progress(range(rounds), rounds, "Learning eta", progressbar):
        line.set(*flattener.polyline())
        point, rows = _run(step, point, length)
        flattener.add(rows)
    line.set(*flattener.polyline(final=True))
    options = {"compute_convergence_checks": False, "progressbar": progressbar} | kwargs
    trace = pm.sample(
        draws,
        tune=tune - total // chains,
        chains=chains,
        step=step.methods,
        model=tilted,
        random_seed=sampling,
        **options,
    )
    if not flattener.complete:
        warn(
            "Tuning ended before the statistic's whole range was found, so its furthest values "
            "may have few draws or none. Raise tune, or set limits."
        )
    return _weighted(trace, tilted.deterministics[-1].name)


def _steps(
    model: Model, start: dict[str, np.ndarray], sweeps: int, moves: Any, target_accept: float
) -> tuple[CompoundStep, bool]:
    """Return the steps, and whether all variables are finite."""
    evaluator = prior_evaluator(model, {var: start[var.name] for var in model.value_vars})
    kinds: dict[str, list[Variable]] = {"finite": [], "counts": [], "continuous": []}
    for rv in model.free_RVs:
        discrete = "finite" if is_discrete(rv) and support(rv, evaluator).finite else "counts"
        kinds[discrete if is_discrete(rv) else "continuous"].append(rv)
    steps = []
    common = {"model": model, "initial_point": start}
    if kinds["finite"]:
        steps.append(SingleSiteFlip(kinds["finite"], sweeps=sweeps, moves=moves, **common))
    if kinds["counts"]:
        steps.append(NoHoldMetropolis(kinds["counts"], **common))
    if kinds["continuous"]:
        steps.append(pm.NUTS(kinds["continuous"], target_accept=target_accept, **common))
    return CompoundStep(steps), not kinds["counts"] and not kinds["continuous"]


def _seed(step: CompoundStep, rng: np.random.Generator, tune: int) -> None:
    if hasattr(step, "setup_chain"):  # PyMC 6
        step.setup_chain(rng, tune, 0)
    else:
        step.set_rng(rng)


def _run(step: CompoundStep, point: dict, count: int) -> tuple[dict, np.ndarray]:
    rows = []
    for _ in range(count):
        point, _ = step.step(point)
        rows.append(np.concatenate([np.ravel(value) for value in point.values()], dtype=float))
    return point, np.array(rows)


def _weighted(trace: Any, name: str) -> Any:
    groups = groups_of(trace)
    posterior = groups["posterior"]
    stats = groups["sample_stats"].drop_vars("lp", errors="ignore")  # It is the tilted model's.
    groups["sample_stats"] = stats.assign(log_weight=-posterior[name])
    groups["posterior"] = posterior.drop_vars(name).assign_attrs(flat=1)
    return rebuild(trace, groups)
