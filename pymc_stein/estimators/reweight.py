"""Importance sampling of a trace."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from pymc import Model

from pymc_stein.estimation.checks import provenance
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.program import Program
from pymc_stein.messages import listing, warn
from pymc_stein.model.log_density import join
from pymc_stein.model.lookup import require_model
from pymc_stein.model.natural import ends, natural_density
from pymc_stein.model.recorded_data import record_data, recorded_data
from pymc_stein.model.statistic import Arrays, read_variables
from pymc_stein.numerics.diagnostics import normalised, overlap
from pymc_stein.traces.chunks import Chunk, chunks, map_chunks
from pymc_stein.traces.containers import SAMPLE_DIMS, rebuild
from pymc_stein.traces.draws import Draws, align, check_log_weight


def reweight(
    trace: Any,
    *,
    log_weight: Any = None,
    target: Model | None = None,
    data: Mapping[str, Any] | None = None,
    model: Model | None = None,
    progressbar: bool = True,
) -> Any:
    """Weight a trace's draws so that they stand for another law.

    Parameters
    ----------
    trace : InferenceData, DataTree, Dataset, dict or path
        If it has weights already, the new ones multiply them.
    log_weight : array over (chain, draw), or a result of transition_matrix, optional
        Log weights, up to a constant.
    target : Model, optional
        Another model over the same free variables, such as one with another prior.
    data : dict, optional
        New values for some ``pm.Data``. The model itself is not changed.
    model : Model, optional
        The model that made the trace, which ``target`` and ``data`` need.
    progressbar : bool
        Whether long work shows its progress.

    Returns
    -------
    InferenceData or DataTree
        A weighted trace, with the target's deterministics and data. Its ``sample_stats`` has
        ``log_weight``, and the attributes ``weight_ess`` (Kish's effective size) and ``pareto_k``.
        ArviZ ignores weights: see :func:`resample`.

    Warns
    -----
    SteinWarning
        If the draws and the target overlap too poorly to trust.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model() as model:
    ...     x = pm.Normal("x", pm.Data("centre", 0.0), 1.0)
    >>> draws = {"x": np.random.default_rng(1).normal(size=(4, 2000))}
    >>> shifted = ps.reweight(draws, data={"centre": 0.5}, model=model)
    >>> round(float(ps.average(shifted, "x")["estimate"]), 1)
    0.5
    """
    if log_weight is None and target is None and data is None:
        raise ValueError("Pass log_weight=, target= or data=.")
    draws = Draws(trace)
    groups = draws.groups | {"posterior": draws.posterior}
    old = np.zeros(draws.shape) if draws.log_weight is None else draws.log_weight
    base, current = draws.stat("base_log_weight"), draws.stat("target_lp")
    stats = {"base_log_weight": old if base is None else base}
    change = np.zeros(draws.shape)
    notes = []
    if target is not None or data is not None:
        model = require_model(model, "Reweighting to a target or to data")
        move = _Move(draws, model, target, dict(data or {}), progressbar)
        if current is None:
            stats["lp"] = move.old_lp
            current = move.old_lp + np.nan_to_num(old - stats["base_log_weight"], neginf=-np.inf)
        change = move.change
        current = current - move.old_lp + move.new_lp
        notes = move.notes
        move.update(groups)
    if log_weight is not None:
        given = log_weight["log_weight"] if isinstance(log_weight, xr.Dataset) else log_weight
        given = draws.per_draw(given, "log_weight")
        if given.ndim != 2:
            raise ValueError(f"log_weight needs one number for each draw, not {given.shape[2:]}.")
        change = change + given.values
        current = None if current is None else current + given.values
    stats |= {"log_weight": old + change} | ({} if current is None else {"target_lp": current})
    check_log_weight(stats["log_weight"])
    found = overlap(normalised(stats["log_weight"]))
    report = {"weight_ess": found.size, "pareto_k": found.pareto_k}
    variables = {name: (SAMPLE_DIMS, values) for name, values in stats.items()}
    groups["sample_stats"] = (
        draws.stats.assign(variables).assign_coords(draws.labels()).assign_attrs(report)
    )
    if found.doubtful:
        notes.append(
            f"The draws and the target overlap too poorly to trust: the weights leave "
            f"{found.size:.0f} effective draws of {draws.size}, with Pareto k "
            f"{found.pareto_k:.2f}. Estimates from them may be far off. Sample the target itself, "
            "or use sample_flat."
        )
    if notes:
        warn("\n".join(notes))
    result = rebuild(trace, groups)
    result.attrs = dict(result.attrs) | report
    return result


@dataclass
class _Densities:
    function: Program

    def __call__(self, chunk: Chunk, arrays: dict[str, np.ndarray]) -> np.ndarray:
        return self.function(join(self.function.layout, arrays, chunk.stop - chunk.start))


class _Move:
    """The step from the law that a trace has to a target's."""

    def __init__(
        self,
        draws: Draws,
        model: Model,
        target: Model | None,
        data: dict[str, Any],
        progressbar: bool,
    ) -> None:
        if target is not None and not isinstance(target, Model):
            raise TypeError(f"target must be a pymc.Model, not {type(target).__name__}.")
        self.draws = draws
        self.target = target or model
        self.data = data
        self._show = progressbar
        self._another = target is not None
        ours, theirs = ({rv.name for rv in item.free_RVs} for item in (model, self.target))
        if ours != theirs:
            raise ValueError(
                f"target and model differ in their free variables: {listing(ours ^ theirs)}."
            )
        if unknown := set(data) - {var.name for var in self.target.data_vars}:
            raise ValueError(f"The model has no pm.Data named {listing(map(repr, unknown))}.")
        # The trace records the data that it follows, whatever the model has been set to since.
        recorded = recorded_data(draws, model)
        before, example = self._evaluate(model, recorded, [])
        self._names = [
            var.name for var in self.target.deterministics if var.name in draws.posterior
        ]
        self._after, _ = self._evaluate(
            self.target, data if target else recorded | data, self._names
        )
        if not np.isfinite(before).all():
            raise ValueError(
                "Some draws are NaN or impossible under model, so it did not make the trace."
            )
        self.old_lp = before[..., 1]
        if provenance.rules_out(draws, self.old_lp):
            raise ValueError(
                "model is not the one that made the trace: the stored log density differs."
            )
        natural, self.new_lp = np.moveaxis(
            np.nan_to_num(self._after[..., :2], nan=-np.inf, neginf=-np.inf), -1, 0
        )
        self.change = natural - before[..., 0]
        self.notes = self._wider_support(model, example) if target else []

    def _evaluate(
        self, model: Model, data: dict[str, Any], names: list[str]
    ) -> tuple[np.ndarray, dict]:
        self._arrays: Arrays = {}
        example = read_variables(model.free_RVs, self.draws, model, self._arrays)
        try:
            function = natural_density(model, example, data, [model[name] for name in names])
        except (AssertionError, IndexError, TypeError) as error:
            raise ValueError(
                f"The variables and the data do not fit together in shape: {error}"
            ) from error
        self._shapes = function.shapes[2:]
        parts = chunks(self.draws.shape, function.layout.size + function.width)
        found = map_chunks(_Densities(function), self._arrays, parts, "Weighing draws", self._show)
        return np.concatenate(list(found)).reshape(*self.draws.shape, -1), example

    def _wider_support(self, model: Model, example: dict[str, np.ndarray]) -> list[str]:
        """No weight can stand for the target's mass beyond a bound that the draws press on."""
        names = []
        for name in example:
            bounds = []
            for item in (model, self.target):
                evaluator = Evaluator({item[key]: value for key, value in example.items()})
                bounds.append(ends(item[name], item.rvs_to_transforms.get(item[name]), evaluator))
            (low, high), (new_low, new_high) = bounds
            if (new_low < low).any() or (new_high > high).any():
                values = self._arrays[name][0, :2000].values
                reach = values.std(axis=0)
                below = values.min(axis=0) - reach < low
                above = values.max(axis=0) + reach > high
                names += [name] * bool((below & (new_low < low) | above & (new_high > high)).any())
        if not names:
            return []
        return [
            f"The target lets {listing(names)} go where the model does not, so the weighted trace "
            "stands for the target cut off at the old bounds. Sample the target itself."
        ]

    def update(self, groups: dict[str, xr.Dataset]) -> None:
        """Put the target's deterministics and data in a trace's groups."""
        start = 2
        posterior = groups["posterior"]
        target = self.target
        for name, shape in zip(self._names, self._shapes):
            size = int(np.prod(shape))
            old = self.draws.variable(name)
            values = self._after[..., start : start + size].reshape(*self.draws.shape, *shape)
            start += size
            if old.shape == values.shape:
                old = align(old, target.named_vars_to_dims.get(name), target.coords)
                posterior = posterior.assign({name: old.copy(data=values.astype(old.dtype))})
            else:
                posterior = posterior.drop_vars(name)
        groups["posterior"] = posterior
        record_data(groups, target, self.data, self._another)
