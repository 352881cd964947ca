"""What the two steps that move single sites share."""

from typing import Any

import numpy as np
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from pytensor.graph.basic import Variable

from pymc_stein.factors.site_function import SiteFunction
from pymc_stein.factors.sites import Sites
from pymc_stein.factors.supports import has_fixed_sum
from pymc_stein.model.site_density import SiteDensity, warn_of_slow_ops
from pymc_stein.steps.base import Step


@dataclass_state
class SiteStepState(StepMethodState):
    """The fields that PyMC restores between chains."""

    tune: bool
    tuned_draws: int
    windows: np.ndarray


class Explanation(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def initial_windows(sites: Sites) -> np.ndarray:
    """Return the untuned scales of the sites' windows, or no rows if no site has one."""
    windows = np.column_stack([np.zeros(sites.count), sites.whole, sites.span])
    return windows if sites.windowed.any() else windows[:0].copy()


class SiteStep(Step):
    """A step whose moves change one site, or two of one variable."""

    _state_class = SiteStepState

    def _choose(self, asked: list[Variable] | None) -> list[Variable]:
        chosen = super()._choose(asked)
        tied = [var for var in chosen if has_fixed_sum(self.model.values_to_rvs[var])]
        # Transfers alone would keep the total of any other variable as it starts.
        return tied if asked is None and tied and not self.kinds.flips else chosen

    def _prepare(self, rule: str, window: int, exhaustive: bool) -> None:
        if rule not in ("metropolis", "heat_bath"):
            raise ValueError(f"rule must be 'metropolis' or 'heat_bath', not {rule!r}.")
        self.rule = rule
        self.flips = self.kinds.flips
        self.density = SiteDensity(
            self.model,
            self.vars,
            self._start,
            window=window,
            kinds=self.kinds,
            exhaustive=exhaustive,
        )
        self._in_use: Any = None
        function = self.density.function()
        warn_of_slow_ops(function.slow_ops)
        self.windows = initial_windows(function.sites)
        for var, part in function.sites.layout.slices.items():
            if not self.flips and part.start not in function.sites.groups[:, 0]:
                raise ValueError(
                    f"Swaps or transfers alone would never move {var.name!r}: they need a finite "
                    "variable with two elements or more. Leave it out of vars, or add 'flip' to "
                    "moves."
                )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_in_use": None}

    def _function(self) -> SiteFunction:
        """Return the log density for the current data, and adopt it if it is new."""
        function = self.density.function()
        if function is not self._in_use:
            self._adopt(function)
            self._in_use = function
        if len(self.windows) != self._window_rows:
            self.windows = initial_windows(function.sites)
        return function

    def _adopt(self, function: SiteFunction) -> None:
        """Set up whatever depends on the model's structure."""
        self._window_rows = len(initial_windows(function.sites))

    def explain(self) -> str:
        """Tell which path each term of the log density takes, and why a slow one is slow.

        From the fastest to the slowest, the paths are ``local`` (table lookups), ``quadratic``
        and ``linear`` (a move shifts some running sums), and ``whole``.

        Returns
        -------
        str
            One line for each term and path, and for each variable that ``vars=None`` passed over.

        Examples
        --------
        >>> import pymc as pm
        >>> import pymc_stein as ps
        >>> with pm.Model():
        ...     x = pm.Bernoulli("x", 0.3, shape=50)
        ...     step = ps.SingleSiteFlip()
        >>> step.explain()
        x  local  50 tables over at most 1 site
        """
        function = self.density.function()
        paths = function.paths or [("", "local", "every value is as likely as any other")]
        widths = [max(len(path[k]) for path in paths) for k in range(2)]
        lines = [f"{name:{widths[0]}}  {path:{widths[1]}}  {text}" for name, path, text in paths]
        lines += [f"{op} runs in Python: Numba cannot compile it" for op in function.slow_ops]
        lines += [
            f"{name} is left to other steps: {why}" for name, why in self._passed_over.items()
        ]
        return Explanation("\n".join(lines))
