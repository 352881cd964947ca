"""Whether the chains agree, whether each keeps to one mode, and whether all have missed one."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_stein.estimation.checks.controls import some
from pymc_stein.estimation.checks.sampler import FEWEST_DRAWS
from pymc_stein.estimation.checks.statistic import MOST_R_HAT
from pymc_stein.estimation.context import Context
from pymc_stein.estimation.findings import EVERY_FAMILY, Finding, remark, unfit
from pymc_stein.estimation.probes import search_tails
from pymc_stein.factors.sites import is_discrete
from pymc_stein.factors.supports import has_fixed_sum
from pymc_stein.numerics.diagnostics import plain_r_hat

_MOST_SITE_R_HAT = 1.5
"""Among thousands of sites, a few will have changed only once or twice."""
_MOST_MODES = 8
_MOST_MISSED = 0.002
"""A sound run has some draws in so large a share. The tip of a curved ridge mostly holds less."""


def check_movement(context: Context) -> Iterator[Finding]:
    """Find constant continuous variables, and vectors with a fixed sum that never change."""
    position = context.training.position
    if (constant := (position == position[0]).all(axis=0)).any():
        yield unfit(
            "a continuous variable never moves",
            f"The draws of {context.coordinate_names(constant)} are constant, so every result is "
            "conditional on that value.",
            "Check that a step samples it, and that it starts at a possible value.",
        )
    if (target := context.target) is None:
        return
    points = context.training.points
    for var, part in target.layout.slices.items():
        tied = is_discrete(var) and has_fixed_sum(target.model.values_to_rvs[var])
        joint = tied and part.stop - part.start > 1
        if joint and (points[:, part] == points[0, part]).all():
            told = (
                f"The draws of {target.model.values_to_rvs[var].name} never change, so every "
                "result is conditional on its value."
            )
            remedy = (
                "Its elements have a fixed sum: use pymc_stein.sample, which moves them in pairs."
            )
            yield unfit("a discrete variable is stuck", told, remedy)


def check_missed(context: Context) -> Iterator[Finding]:
    """Find a mode or a funnel's neck that lies beyond the draws, unless that is known already."""
    if context.modes or context.is_mode or context.draws.relabelled_by:
        return
    if (found := search_tails(context)).missed > _MOST_MISSED:
        yield remark(
            f"Roughly {found.missed:.1%} of the posterior lies beyond all the draws of "
            f"{context.coordinate_names(found.coordinates)}: another mode, such as one with its "
            "classes swapped, or a funnel's neck. The estimates and their errors leave it out. "
            "Draw more, order the classes, reparametrise, or use ParallelTempering."
        )


class Agreement:
    """Compares any of a trace's chains, on all of the model's variables."""

    def __init__(self, context: Context) -> None:
        training = context.training
        target = context.target
        self._context = context
        places = np.zeros(0, int) if target is None else target.layout.positions(target.discrete)
        self._position = context.by_chain(training.position)
        self._sites = context.by_chain(training.points[:, some(places)])

    def dispute(self, chains: list[int] | slice = slice(None)) -> str:
        """Name what some chains disagree about, if anything."""
        position = self._position[chains]
        if position.size:
            spread = np.abs(position - np.median(position, axis=(0, 1)))
            r_hat = np.fmax(plain_r_hat(position), plain_r_hat(spread))
            if (apart := r_hat > MOST_R_HAT).any():
                return f"{self._context.coordinate_names(apart)} (r_hat {np.nanmax(r_hat):.2f})"
        apart = plain_r_hat(self._sites[chains]) > _MOST_SITE_R_HAT
        return "the discrete variables" if apart.any() else ""

    def modes(self) -> list[list[int]]:
        """Group the chains that agree. There are no groups if some chain has not settled."""
        chains, length = self._context.draws.shape
        groups: list[list[int]] = []
        for chain in range(chains):
            # Against one chain of a group, since many that agree would outvote one that does not.
            group = next((g for g in groups if not self.dispute([g[0], chain])), None)
            if group is not None:
                group.append(chain)
            elif len(groups) == _MOST_MODES or self.dispute([chain]):
                return []
            else:
                groups.append([chain])
        settled = all(len(g) * length >= FEWEST_DRAWS and not self.dispute(g) for g in groups)
        return groups if settled and len(groups) > 1 else []


def disagreement(about: str, modes: int, separately: bool) -> Finding:
    """Return the finding for chains that disagree, in so many modes (zero if unsettled)."""
    told = f"The chains disagree about {about}"
    if not modes:
        unsettled = unfit(
            "the chains disagree",
            f"{told}: they have not converged, or sit in different modes, so even the plain error "
            "bars are doubtful.",
            "Run longer chains, or use ParallelTempering.",
        )
        return replace(unsettled, of_mixing=True)
    message = (
        f"{told}: they sit in different modes. Whatever differs between those gets a plain "
        "estimate, which weighs each mode by its chains and not by its probability. Use relabel if "
        "the modes differ only in the order of some classes, and otherwise ParallelTempering."
    )
    drops = EVERY_FAMILY if separately else ""
    return Finding(message=message, refuses=False, drops=drops, of_mixing=True)
