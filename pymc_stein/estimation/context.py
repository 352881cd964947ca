"""A trace, a statistic and the pairs that may be trusted on them: where every estimator starts."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr
from pymc import Model

from pymc_stein.estimation.controls.hyperparameters import Hyperparameters, find_hyperparameters
from pymc_stein.estimation.controls.unseen import Unseen
from pymc_stein.estimation.findings import Finding, Verdict, decide
from pymc_stein.estimation.reading import Reading
from pymc_stein.messages import warn
from pymc_stein.model.bambi import from_bambi, is_bambi
from pymc_stein.traces.draws import Draws


def find_model(model: Model | None) -> Model | None:
    """Return the model given, or the one in context, or None."""
    if model is not None and not isinstance(model, Model):
        raise TypeError(f"model must be a pymc.Model, not {type(model).__name__}.")
    return model or Model.get_context(error_if_none=False)


def require_model(model: Model | None, purpose: str) -> Model:
    """Return the model given, or the one in context."""
    model = find_model(model)
    if model is None:
        raise TypeError(f"{purpose} needs a model: pass model=, or call it inside `with model:`.")
    return model


class Problem(Reading):
    """A reading, with what the checks have found in it.

    Attributes
    ----------
    findings : list of Finding
    drift_columns : ndarray
        The sites' drifts that are fit to be controls.
    unseen : Unseen or None
        With the flip pair: what it can reach and no draw shows.
    modes : list of Problem
        If the chains sit in different modes, one problem for the chains of each.
    exact : bool
        Whether the weights make the controls vanish, as an enumeration's do.
    """

    def __init__(
        self, trace: Any, items: Sequence[Any], model: Model | None, progressbar: bool
    ) -> None:
        super().__init__(trace, items, model, progressbar)
        self._start(is_mode=False)

    def _start(self, is_mode: bool) -> None:
        self.findings: list[Finding] = []
        self.unseen: Unseen | None = None
        self.modes: list[Problem] = []
        self.drift_columns = np.zeros(0, dtype=int)
        self.exact = False
        self.is_mode = is_mode

    def of_chains(self, chains: Sequence[int]) -> Self:
        """Return the problem of one mode, with nothing found yet."""
        result = super().of_chains(chains)
        vars(result).pop("hyper", None)
        result._start(is_mode=True)
        return result

    def drop_pairs(self) -> None:
        """Read only the statistic from now on."""
        super().drop_pairs()
        self.unseen = None

    @cached_property
    def hyper(self) -> Hyperparameters | None:
        """The coordinates on which many others lean, if the score can be used."""
        return find_hyperparameters(self)

    def note(self, findings: Iterable[Finding]) -> None:
        """Keep some findings."""
        self.findings += list(findings)

    def verdict(self, quantity: str | None = None) -> Verdict:
        """Return what follows from the findings so far, for one quantity or for any."""
        return decide(self.findings, self.statistic.size, quantity)

    @property
    def has_pairs(self) -> bool:
        """Whether no finding has dropped all pairs."""
        return "pairs" not in self.verdict().dropped

    def usable(self, quantity: str | None = None) -> np.ndarray:
        """Tell which rows are worth correcting on these draws."""
        return self.verdict(quantity).allowed & (self.has_pairs and not self.exact)

    @property
    def blind(self) -> float:
        """The error that no residual can show, in sds: about the chance of an unseen state."""
        chances = [] if self.unseen is None else [self.unseen.joint_chance, *self.unseen.chance]
        return float(np.max([self.verdict().doubt, *chances]))

    @property
    def blind_rows(self) -> np.ndarray:
        """The same for each element. Its own jump or kink may lie where no draw has been."""
        return np.maximum(self.blind, self.branches * self.unseen_error)

    @property
    def rounding(self) -> float:
        """The least relative error of an estimate, which the model's own arithmetic sets."""
        free = [] if self.model is None else self.model.free_RVs
        # In single precision rounding shifts all gradients alike, so no residual shows it.
        return float(np.finfo("float32").eps) if any(v.dtype == "float32" for v in free) else 1e-13

    def report(self) -> str:
        """Give one warning for all that was found, and return its text."""
        if text := self.verdict().warning:
            warn(text)
        return text


def problem_of(trace: Any, items: Sequence[Any], model: Any, progressbar: bool) -> Problem:
    """Return the problem for some arrays, and a PyMC model, a Bambi model or none."""
    if is_bambi(model):
        draws = trace if isinstance(trace, Draws) else Draws(trace)
        trace, items, model = from_bambi(draws, items, model)
    return Problem(trace, items, find_model(model), progressbar)


def open_problem(trace: Any, statistic: Any, model: Model | None, progressbar: bool) -> Problem:
    """Return the problem for one statistic. An array of draws can be its own trace."""
    if trace is None and isinstance(statistic, xr.DataArray | np.ndarray):
        return Problem(
            {"x": statistic} if isinstance(statistic, np.ndarray) else statistic,
            [statistic],
            model,
            progressbar,
        )
    return problem_of(trace, [statistic], model, progressbar)
