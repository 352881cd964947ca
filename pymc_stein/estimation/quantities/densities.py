"""A density by splines through the pair's moments, and by a kernel for the plain estimate."""

import numpy as np
import scipy.ndimage

from pymc_stein.estimation import error_bars
from pymc_stein.estimation.accumulation import accumulate
from pymc_stein.estimation.context import Context
from pymc_stein.estimation.controls.score import langevin_pair
from pymc_stein.estimation.estimates import Candidate, Estimates
from pymc_stein.estimation.quantities.standardised import Frame
from pymc_stein.estimation.sample import Sample
from pymc_stein.numerics.pearson import KNOTS, PearsonLaw, knots_for

_POINTS = 256


def densities(context: Context, grid: np.ndarray) -> dict[str, Candidate]:
    """Return the ``density`` as (point, element)."""
    values = context.training.values
    frame = Frame(context, langevin_pair(context), warped=True)
    points = np.repeat(grid[:, None], values.shape[1], axis=1)
    with np.errstate(all="ignore"):
        warped = frame.warp(points)
        stretch = np.where(np.isfinite(warped), 1 / frame.warp.stretch(points), 0.0)
    warped = np.nan_to_num(warped, posinf=1e100, neginf=-1e100)
    found = _kernel_estimate(context, frame, warped)
    # The regressions need the draws' law to be the model's.
    usable = context.usable() | context.exact
    usable &= frame.paired & np.array_equal(
        context.training.weights, context.training.control_weights
    )
    if usable.any():
        estimate, mcse = _spline_estimate(context, frame, warped, np.flatnonzero(usable))
        usable &= (mcse**2).sum(axis=0) <= (found.naive_mcse**2).sum(axis=0)
        found.estimate = np.where(usable, estimate, found.naive)
        found.mcse = np.where(usable, mcse, found.naive_mcse)
    found = Estimates(*(part * stretch for part in vars(found).values()))
    # A whole number has no density, and its two smooth stand-ins need not agree.
    step = np.where(context.statistic.whole, np.inf, 0.0)
    return {"density": Candidate(found, step, findings=frame.findings)}


def _kernel_estimate(context: Context, frame: Frame, grid: np.ndarray) -> Estimates:
    """Smooth less than Silverman's rule, so that the bias is small beside the error bar."""
    w = frame.warp(context.training.values)
    size = context.effective_size
    quartiles = np.subtract(*np.quantile(w, [0.75, 0.25], axis=0)) / 1.34
    width = (
        0.55 * np.where(quartiles > 0, np.minimum(frame.scale, quartiles), frame.scale) * size**-0.2
    )
    width = np.maximum(width, 0.6 * context.statistic.parts[0].whole)
    warp = frame.warp

    def kernels(sample: Sample, fold: int) -> tuple[np.ndarray, None]:
        distance = (warp(sample.values)[:, None] - grid) / width
        wide = np.exp(-0.125 * distance**2)
        return np.stack([wide**4, wide / 2], axis=1) / (width * np.sqrt(2 * np.pi)), None

    both = accumulate(context, kernels, (2, *grid.shape))
    error = error_bars.of_kernel_density(both[0], both[1], 0.4 / (width * size))
    return Estimates(both.naive[0], error, both.naive[0], error)


def _spline_estimate(
    context: Context, frame: Frame, grid: np.ndarray, elements: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    w = frame.warp(context.training.values)
    density = np.zeros(grid.shape)
    gaps, weakness = np.zeros((2, *grid.shape))
    laws = {}
    for k in elements:
        pair = (w[:, k], frame.d1[:, k], frame.half_d2[:, k], context.training.weights)
        law, coarse = (PearsonLaw(*pair, knots_for(w[:, k], n)) for n in (KNOTS, 2 * KNOTS // 3))
        density[:, k] = np.exp(law.logpdf(grid[:, k]))
        nodes = np.linspace(law.low, law.high, _POINTS)
        gap = np.abs(np.tanh(law.logpdf(nodes) - coarse.logpdf(nodes)))
        gap = scipy.ndimage.uniform_filter1d(gap, _POINTS // 12, mode="nearest")
        gaps[:, k] = np.interp(grid[:, k], nodes, gap, left=1.0, right=1.0)
        # An error there also shifts the rest, through the normaliser.
        weakness[:, k] = law.weakness(grid[:, k]) + law.weakness(w[:, k]).mean()
        laws[k] = (law, law.sensitivity(grid[:, k]))

    def influence(sample: Sample, fold: int) -> tuple[np.ndarray, None]:
        view = frame.view(sample, fold)
        result = np.zeros((len(sample), *grid.shape))
        first, second = frame.mixture(view)
        for k, (law, sensitivity) in laws.items():
            result[:, :, k] = law.residuals(view.w[:, k], first[:, k], second[:, k]) @ sensitivity
        return result, None

    # The mean influence is zero on the training set, and brings in the other draws.
    change = accumulate(context, influence, grid.shape)
    density *= np.exp(np.clip(change.naive, -1.0, 1.0))
    return density, density * error_bars.of_spline_density(change.naive_mcse, gaps, weakness)
