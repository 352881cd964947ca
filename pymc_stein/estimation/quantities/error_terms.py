"""The terms of Theorems 1.1 and 1.2 at some draws, for any reference law."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.stats

from pymc_stein.estimation.context import Context
from pymc_stein.estimation.quantities.standardised import Frame, View
from pymc_stein.estimation.sample import Sample, snap
from pymc_stein.numerics.pearson import PearsonLaw, knots_for
from pymc_stein.numerics.stein_solutions import Quadrature, ScipyLaw, SteinChen, Thresholds
from pymc_stein.numerics.warp import Warp

_NAMED = ("normal", "exponential", "uniform", "poisson", "pearson")


def check_reference(reference: Any) -> str | ScipyLaw:
    """Return a reference's name, or its law."""
    if isinstance(reference, str) and reference in _NAMED:
        return reference
    if isinstance(reference, scipy.stats.rv_continuous) and not reference.shapes:
        reference = reference()
    if not isinstance(getattr(reference, "dist", None), scipy.stats.rv_continuous):
        raise ValueError(
            f"reference must be one of {_NAMED} or a frozen continuous SciPy distribution, "
            f"not {reference!r}."
        )
    return ScipyLaw(reference)


class Theorem:
    """One solution of Stein's equation for each element.

    Attributes
    ----------
    mean : ndarray
        The reference's value of each function, as (function, element).
    names : list of str
        The names of the error's terms.
    """

    def __init__(
        self,
        context: Context,
        frame: Frame,
        reference: str | ScipyLaw,
        at: np.ndarray | None,
        h: Callable | None,
    ) -> None:
        self.frame = frame
        self._at = at
        self._h = h
        self._counts = reference == "poisson"
        self.names = ["up", "down"] if self._counts else ["drift", "spread", "remainder"]
        values = context.training.values
        name = context.statistic.parts[0].name
        if reference in ("poisson", "exponential") and (values < 0).any():
            raise ValueError(f"The {reference} reference needs {name} never to be negative.")
        if self._counts and (values != np.rint(values)).any():
            raise ValueError(f"The poisson reference needs {name} to be a count.")
        self._solutions = [self._solve(context, reference, k) for k in range(values.shape[1])]
        count = 1 if at is None else at.size
        self.mean = np.column_stack(
            [np.full(count, np.nan) if item is None else item.mean for item in self._solutions]
        )
        self._uses_phi = np.zeros(values.shape[1], dtype=bool)
        self._norm = np.ones(values.shape[1])
        if context.training.moves is not None and reference not in ("normal", "pearson"):
            self._normalise(context)

    def h(self, values: np.ndarray) -> np.ndarray:
        """Apply the user's function to an array."""
        assert self._h is not None
        with np.errstate(all="ignore"):
            result = np.asarray(self._h(values.flatten()), dtype=float)
        if result.shape != (values.size,):
            raise ValueError("h must return one number for each element of the array it is given.")
        return result.reshape(values.shape)

    def _functions(self, warp: Warp, w: np.ndarray) -> np.ndarray:
        values = warp.inverse(w[:, None])
        return (
            self.h(values) if self._at is None else (snap(values) <= snap(self._at)).astype(float)
        )

    def _solve(self, context: Context, reference: str | ScipyLaw, k: int) -> Any:
        frame = self.frame
        training = context.training
        warp = self.frame.warp[k : k + 1]
        centre = frame.centre[k]
        scale = frame.scale[k]
        w = warp(training.values[:, k : k + 1])[:, 0]
        functions = partial(self._functions, warp)
        if not np.isfinite(w).all() or (isinstance(reference, str) and np.ptp(w) == 0):
            return None
        if reference == "poisson":
            return SteinChen(centre, functions, w.max())
        if reference == "pearson":
            if not frame.paired[k]:
                return None
            pair = (frame.d1[:, k], frame.half_d2[:, k], training.control_weights)
            breaks = None if self._at is None else warp(self._at[:, None])[:, 0]
            return Quadrature(PearsonLaw(w, *pair, knots_for(w)), functions, breaks)
        if isinstance(reference, str):
            family, *parameters = {
                "normal": (scipy.stats.norm, centre, scale),
                "exponential": (scipy.stats.expon, 0.0, centre),
                "uniform": (scipy.stats.uniform, centre - np.sqrt(3) * scale, np.sqrt(12) * scale),
            }[reference]
            reference = ScipyLaw(family(*parameters), checked=True)
        return (
            Quadrature(reference, functions)
            if self._at is None
            else Thresholds(reference, self._at)
        )

    def _evaluate(self, w: np.ndarray, element: np.ndarray) -> np.ndarray:
        """Return h, f, f' (or f one further), alpha1 and alpha2, as (5, point, function)."""
        result = np.full((5, w.size, len(self.mean)), np.nan)
        order = np.argsort(element, kind="stable")
        groups = np.split(
            order, np.searchsorted(element[order], np.arange(1, len(self._solutions)))
        )
        for solution, rows in zip(self._solutions, groups):
            if solution is not None and rows.size:
                result[:3, rows] = solution(w[rows])
                if not self._counts:
                    result[3:, rows] = np.array(solution.law.alphas(w[rows]))[:, :, None]
        return result

    def _at_draws(self, view: View) -> np.ndarray:
        count, size = view.w.shape
        found = self._evaluate(view.w.ravel(), np.tile(np.arange(size), count))
        return found.reshape(5, count, size, -1).transpose(0, 1, 3, 2)

    def _normalise(self, context: Context) -> None:
        """Find the theorem's constant: ``E[Δphi ΔW] / 2``, or for counts the rate of a step up."""
        total = np.zeros(len(self._solutions))
        for fold, sample in context.training_pieces(8 * self.mean.size):
            view = self.frame.view(sample, fold)
            assert view.moves is not None and view.ends is not None
            moves = view.moves
            if self._counts:
                terms = (moves.change == 1)[:, None] / self.frame.centre[moves.element, None]
            else:
                rise = (
                    moves.start(self._at_draws(view)[3])
                    - self._evaluate(view.ends, moves.element)[3]
                )
                terms = rise[:, :1] * moves.change[:, None] / 2
            total += sample.control_weights @ moves.expect(terms)[:, 0]
        total /= context.training.control_weights.sum()
        # Where phi is flat, as for a uniform or an exponential law, W' - W serves in its place.
        self._uses_phi = total > (0.0 if self._counts else 1e-3 / self.frame.scale**2)
        self._norm = np.where(self._uses_phi, total, 1.0)

    def _flip_parts(self, view: View, here: np.ndarray) -> list[np.ndarray]:
        """Return the flip pair's control in parts, in the order of ``names``."""
        assert view.moves is not None and view.ends is not None
        moves = view.moves
        (_, f, slope, alpha1, _) = here
        norm = self._norm[moves.element, None]
        change = moves.change[:, None]
        if self._counts:
            return [
                moves.expect((change == 1) / norm) * slope,
                -moves.expect((change == -1) / norm) * f,
            ]
        there = self._evaluate(view.ends, moves.element)
        rise = (moves.start(alpha1) - there[3])[:, :1] / norm
        rise = np.where(self._uses_phi[moves.element, None], rise, change)
        spread = moves.expect(rise * change / 2) * slope
        exact = moves.expect(rise * (there[1] - moves.start(f)) / 2)
        return [moves.expect(rise) * f, spread, exact - spread]

    def terms(self, sample: Sample, fold: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the reference's side of each term, and the pair's side to subtract from it."""
        view = self.frame.view(sample, fold)
        shares = self.frame.shares
        h, f, slope, alpha1, alpha2 = here = self._at_draws(view)
        if self._counts:
            sides = [h - self.mean + view.w[:, None] * f, -view.w[:, None] * f]
        else:
            sides = [alpha1 * f, h - self.mean - alpha1 * f, 0 * alpha2]
        pair = np.zeros((len(sides), *f.shape))
        if view.drift is not None and view.slope is not None and not self._counts:
            pair[:2] += shares[0] * np.array([view.drift[:, None] * f, view.slope[:, None] * slope])
        if view.moves is not None:
            pair += shares[-1] * np.array(self._flip_parts(view, here))
        return np.stack(sides, axis=1), pair.swapaxes(0, 1)

    def controls(self, sample: Sample, fold: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return ``h(W)``, each pair's whole correction, and further controls."""
        view = self.frame.view(sample, fold)
        target = self.h(sample.values)[:, None]
        here = np.nan_to_num(self._at_draws(view))
        whole = []
        extra = [np.zeros_like(target)]
        if view.drift is not None and view.slope is not None:
            smooth = view.drift[:, None] * here[1] + view.slope[:, None] * here[2]
            whole.append(smooth * (not self._counts))
        if (moves := view.moves) is not None and view.ends is not None:
            whole.append(np.add.reduce(self._flip_parts(view, here)))
            extra = [moves.expect(self.h(view.ends)[:, None] - moves.start(target))]
        for first, second in view.moments():
            extra += [first[:, None], ((view.w - self.frame.centre) * first + second)[:, None]]
        return target, whole + extra
