"""A statistic's density, from its pair and with no reference law."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.ndimage
import xarray as xr
from numpy.typing import ArrayLike
from pymc import Model

from pymc_stein.corrections.standardised import Frame
from pymc_stein.corrections.attach import attach_pairs
from pymc_stein.corrections.moments import langevin_pair
from pymc_stein.corrections.problem import Problem, open_problem
from pymc_stein.results.labels import labelled, vector
from pymc_stein.corrections.tallies import Estimates, effective_size, tally
from pymc_stein.numerics.pearson import KNOTS, PearsonLaw, knots_for
from pymc_stein.pairs.sample import Sample

_POINTS, _MOST_VALUES = 256, 200_000


def pearson_density(
    trace: Any,
    statistic: Any,
    *,
    model: Model | None = None,
    at: ArrayLike | None = None,
    moves: str | Sequence[str] = "flip",
    score: Any = None,
    logp: Callable | None = None,
    grad: Callable | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Estimate a posterior density as ``exp(∫ alpha1 / alpha2) / alpha2``.

    The alphas are spline regressions of D1 and D2 / 2 on the statistic: Theorem 1.2 of Stein,
    Diaconis, Holmes and Reinert (2004). For a continuous statistic this is its density. For a
    discrete one it is a smooth approximation, whose error ``stein_error(reference="pearson")``
    gives; :func:`transition_matrix` gives the law itself.

    Parameters
    ----------
    trace, statistic, model, moves, score, logp, grad, progressbar
        As for :func:`control_variates`.
    at : sequence of float, optional
        Where to evaluate the density. By default, at 256 points that span the draws.

    Returns
    -------
    Dataset
        ``estimate``, ``mcse``, ``naive``, ``naive_mcse`` and ``gain``, with the statistic's dims
        and ``value``. The plain estimate is a Gaussian kernel's. ``mcse`` is pointwise, and
        includes an allowance for the splines' bias.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model() as model:
    ...     x = pm.Gamma("x", 3.0, 1.0)
    >>> draws = {"x": np.random.default_rng(1).gamma(3.0, size=(4, 500))}
    >>> ps.pearson_density(draws, "x", at=[1.0, 2.0], model=model)["estimate"].values.round(3)
    array([0.184, 0.271])
    """
    grid = None if at is None else np.atleast_1d(vector("at", at))
    problem = open_problem(trace, statistic, model, progressbar)
    if problem.statistic.size * (_POINTS if grid is None else grid.size) > _MOST_VALUES:
        raise ValueError(
            f"That is over {_MOST_VALUES:,} densities. Ask for fewer elements or points."
        )
    attach_pairs(problem, score=score, logp=logp, grad=grad, moves=moves)
    values = problem.pilot.values
    if not np.isfinite(values).all() or (values == values[0]).all(axis=0).any():
        raise ValueError(
            f"{problem.statistic.parts[0].name} is constant or not finite, so it has no density."
        )
    if grid is None:
        grid = np.linspace(values.min(), values.max(), _POINTS)
    frame = Frame(problem, langevin_pair(problem), warped=True)
    points = np.repeat(grid[:, None], values.shape[1], axis=1)
    with np.errstate(all="ignore"):
        warped = frame.warp(points)
        stretch = np.where(np.isfinite(warped), 1 / frame.warp.stretch(points), 0.0)
    warped = np.nan_to_num(warped, posinf=1e100, neginf=-1e100)
    found = _kernel_estimate(problem, frame, warped)
    # The regressions need the draws' law to be the model's.
    usable = problem.usable | problem.exact
    usable &= frame.paired & np.array_equal(problem.pilot.weights, problem.pilot.control_weights)
    if usable.any():
        estimate, mcse = _spline_estimate(problem, frame, warped, np.flatnonzero(usable))
        usable &= (mcse**2).sum(axis=0) <= (found.naive_mcse**2).sum(axis=0)
        found.estimate = np.where(usable, estimate, found.naive)
        found.mcse = np.where(usable, mcse, found.naive_mcse)
    found = Estimates(*(part * stretch for part in vars(found).values()))
    return labelled(problem, found.as_fields(), "value", grid)


def _kernel_estimate(problem: Problem, frame: Frame, grid: np.ndarray) -> Estimates:
    """Smooth less than Silverman's rule, so that the bias is small beside the error bar."""
    w, size = frame.warp(problem.pilot.values), effective_size(problem)
    quartiles = np.subtract(*np.quantile(w, [0.75, 0.25], axis=0)) / 1.34
    width = (
        0.55 * np.where(quartiles > 0, np.minimum(frame.scale, quartiles), frame.scale) * size**-0.2
    )
    width = np.maximum(width, 0.6 * problem.statistic.parts[0].whole)
    warp = frame.warp

    def kernels(sample: Sample, fold: int) -> tuple[np.ndarray, None]:
        distance = (warp(sample.values)[:, None] - grid) / width
        wide = np.exp(-0.125 * distance**2)
        return np.stack([wide**4, wide / 2], axis=1) / (width * np.sqrt(2 * np.pi)), None

    both = tally(problem, kernels, (2, *grid.shape))
    found = both[0]
    # Doubling the width shows the bias, which is large at a bound.
    found.naive_mcse = np.hypot(found.naive_mcse, 0.6 * (found.naive - both.naive[1]))
    # Where there is no draw, one more would make this much difference.
    found.mcse = found.naive_mcse = np.hypot(found.naive_mcse, 0.4 / (width * size))
    return found


def _spline_estimate(
    problem: Problem, frame: Frame, grid: np.ndarray, elements: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    w = frame.warp(problem.pilot.values)
    density, bias, laws = np.zeros(grid.shape), np.zeros(grid.shape), {}
    for k in elements:
        pair = (w[:, k], frame.d1[:, k], frame.half_d2[:, k], problem.pilot.weights)
        law, coarse = (PearsonLaw(*pair, knots_for(w[:, k], n)) for n in (KNOTS, 2 * KNOTS // 3))
        density[:, k] = np.exp(law.logpdf(grid[:, k]))
        nodes = np.linspace(law.low, law.high, _POINTS)
        gap = np.abs(np.tanh(law.logpdf(nodes) - coarse.logpdf(nodes)))
        gap = scipy.ndimage.uniform_filter1d(gap, _POINTS // 12, mode="nearest")
        bias[:, k] = 0.7 * np.interp(grid[:, k], nodes, gap, left=1.0, right=1.0)
        # An error there also shifts the rest, through the normaliser.
        bias[:, k] += law.weakness(grid[:, k]) + law.weakness(w[:, k]).mean()
        laws[k] = (law, law.sensitivity(grid[:, k]))
    frame.forget_pilot()

    def influence(sample: Sample, fold: int) -> tuple[np.ndarray, None]:
        view, result = frame.view(sample, fold), np.zeros((len(sample), *grid.shape))
        first, second = frame.mixture(view)
        for k, (law, sensitivity) in laws.items():
            result[:, :, k] = law.residuals(view.w[:, k], first[:, k], second[:, k]) @ sensitivity
        return result, None

    # The mean influence is zero on the pilot, and brings in the draws that the pilot left out.
    change = tally(problem, influence, grid.shape)
    density *= np.exp(np.clip(change.naive, -1.0, 1.0))
    return density, density * np.hypot(np.hypot(change.naive_mcse, bias), 1e-6)
