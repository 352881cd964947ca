"""Exact draws of the variables that a trace's model had summed out."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import xarray as xr
from pymc import Model
from pymc.util import get_random_generator
from pytensor.graph.basic import Variable

from pymc_stein.corrections.problem import require_model
from pymc_stein.messages import listing, progress
from pymc_stein.models.block import Block
from pymc_stein.models.plan import Planner, planner_of
from pymc_stein.models.recorded import data_groups, labelled_draws
from pymc_stein.models.statistic import Arrays, read_variables
from pymc_stein.models.target import join, natural_function
from pymc_stein.traces.blocks import blocks as blocks_of_draws
from pymc_stein.traces.blocks import read
from pymc_stein.traces.containers import Groups, groups_of, rebuild
from pymc_stein.traces.draws import Draws


def recover(
    trace: Any, *, model: Model | None = None, random_seed: Any = None, progressbar: bool = True
) -> Any:
    """Add to a trace the discrete variables that it lacks, drawn jointly and exactly.

    Each draw gets one state from its law given that draw's other variables. The deterministics
    that depend on those variables are added too.

    Parameters
    ----------
    trace : InferenceData, DataTree, Dataset, dict or path
        Draws of the other variables, such as those of :func:`marginalize`'s model.
    model : Model, optional
        The original model. By default, the model in context.
    random_seed : int or Generator, optional
        The seed of the new draws.
    progressbar : bool
        Whether long work shows its progress.

    Returns
    -------
    InferenceData or DataTree
        A trace of the original model, with its observations.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model() as model:
    ...     mu = pm.Normal("mu", [-1.0, 1.0])
    ...     z = pm.Bernoulli("z", 0.5, shape=3)
    ...     y = pm.Normal("y", mu[z], 1.0, observed=[-2.0, 0.3, 1.5])
    >>> draws = {"mu": np.full((4, 1000, 2), [-1.0, 1.0])}
    >>> idata = ps.recover(draws, model=model, random_seed=1)
    >>> idata.posterior["z"].mean(("chain", "draw")).values.round(1)
    array([0. , 0.6, 1. ])
    """
    model = require_model(model, "recover")
    groups, planner = groups_of(trace), planner_of(model)
    summed = planner.blocks(rv for rv in planner.discrete if rv.name not in groups["posterior"])
    if summed:
        add_summed(groups, planner, summed, None, get_random_generator(random_seed), progressbar)
    return rebuild(trace, groups)


def add_summed(
    groups: Groups,
    planner: Planner,
    summed: Sequence[Block],
    wanted: Collection[str] | None,
    rng: np.random.Generator,
    progressbar: bool,
) -> None:
    """Give a trace's groups the summed variables and their deterministics, or those ``wanted``."""
    model = planner.model
    for name in sorted({"posterior", "warmup_posterior"} & set(groups)):
        if groups[name].sizes.get("draw") == 0:
            continue
        draws = Draws(groups[name])
        recovery = _Recovery(draws, planner, summed, wanted)
        posterior = draws.posterior.assign(recovery.run(rng, progressbar))
        known = [var.name for var in model.unobserved_RVs if var.name in posterior]
        groups[name] = posterior.drop_vars(list(posterior)).assign(
            {key: posterior[key] for key in dict.fromkeys([*known, *posterior])}
        )
    names = [rv.name for block in summed for rv in block.rvs]
    groups["posterior"].attrs = groups["posterior"].attrs | {"summed": ", ".join(names)}
    for name, group in data_groups(model).items():
        stored = groups.get(name, xr.Dataset())
        groups[name] = stored.assign({k: v for k, v in group.items() if k not in stored})


class _Recovery:
    """Draws the blocks that are needed, a run of draws at a time, and keeps what is wanted."""

    def __init__(
        self,
        draws: Draws,
        planner: Planner,
        summed: Sequence[Block],
        wanted: Collection[str] | None,
    ) -> None:
        self.draws, self.model = draws, planner.model
        sites = {rv for block in summed for rv in block.rvs}
        free = set(self.model.free_RVs)
        parents = {var: planner.parents(var) & free for var in self.model.deterministics}
        self.deterministics = [
            var
            for var, found in parents.items()
            if (found & sites or not found)
            and (found or var.name not in draws.posterior)
            and (wanted is None or var.name in wanted)
            and all(rv.name in draws.posterior for rv in found - sites)
        ]
        self.kept = [
            rv for rv in planner.discrete if rv in sites and (wanted is None or rv.name in wanted)
        ]
        needed = set(self.kept).union(*(parents[var] for var in self.deterministics))
        self.blocks = [block for block in summed if needed.intersection(block.rvs)]
        inputs = {var.name for block in self.blocks for var in block.layout.point}
        given = [rv for rv in self.model.free_RVs if rv.name in inputs or rv in needed - sites]
        self.arrays: Arrays = {}
        self._check_shapes(read_variables(given, draws, self.model, self.arrays), planner)
        start = {rv.name: planner.point[var] for rv, var in planner.inputs.items()}
        self.functions = {
            var: natural_function(
                self.model, [var], {rv.name: start[rv.name] for rv in parents[var]}
            )
            for var in self.deterministics
        }
        self.shapes = {rv: start[rv.name].shape for rv in self.kept}
        self.shapes |= {var: function.shapes[0] for var, function in self.functions.items()}

    def _check_shapes(self, example: dict[str, np.ndarray], planner: Planner) -> None:
        for name, value in example.items():
            shape = planner.point[planner.inputs[self.model[name]]].shape
            if value.shape != shape:
                raise ValueError(
                    f"{name!r} has the shape {value.shape} in the trace and {shape} in the model."
                )

    def run(self, rng: np.random.Generator, progressbar: bool) -> dict[str, xr.DataArray]:
        """Return the variables, labelled."""
        if not self.shapes:
            return {}
        shape = self.draws.shape
        results = {var: np.empty((*shape, *own), var.dtype) for var, own in self.shapes.items()}
        width = sum(block.summation.sites.count for block in self.blocks)
        parts = blocks_of_draws(shape, width + sum(f.width for f in self.functions.values()))
        for part in progress(parts, len(parts), "Drawing the summed variables", progressbar):
            found = self._draw(read(self.arrays, part), part.stop - part.start, rng)
            for var, result in results.items():
                result[part.chain, part.start : part.stop] = found[var.name]
        return {var.name: self._labelled(var, values) for var, values in results.items()}

    def _draw(self, values: dict[str, np.ndarray], count: int, rng: Any) -> dict[str, np.ndarray]:
        if names := [name for name, array in values.items() if not np.isfinite(array).all()]:
            raise ValueError(f"Some draws of {listing(names)} are NaN or infinite.")
        for block in self.blocks:
            rows = join(block.layout, values, count)
            # A trace that repeats one point, or a block that reads none, needs one evaluation.
            points = self.draws.size if count < 2 or (rows != rows[0]).any() else 1
            values |= block.draw(rows, rng, points)
        for var, function in self.functions.items():
            found = function(join(function.layout, values, count))
            values[var.name] = found.reshape(count, *self.shapes[var])
        return values

    def _labelled(self, var: Variable, values: np.ndarray) -> xr.DataArray:
        return labelled_draws(self.model, var.name, values, self.draws.posterior)
