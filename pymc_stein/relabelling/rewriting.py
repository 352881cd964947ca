"""Put everything that a trace holds in the classes' new order, or leave it out."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from pymc import Model

from pymc_stein.marginal.plan import Plan
from pymc_stein.messages import progress
from pymc_stein.model.log_density import LogDensity, join, natural_function, unconstrained
from pymc_stein.model.statistic import Arrays, read_variables
from pymc_stein.model.stored_gradients import has_stored_gradients
from pymc_stein.relabelling.symmetry import Densities, Symmetry, Values, asymmetry
from pymc_stein.traces.chunks import chunks, read
from pymc_stein.traces.containers import Groups, by_chain, matched
from pymc_stein.traces.draws import Draws, align

_POSTERIORS = ("posterior", "unconstrained_posterior")
_BY_OBSERVATION = ("posterior_predictive", "predictions", "log_prior")
"""In these groups, only the observed variables are known not to depend on the order."""
_STORED = ("unconstrained_draw", "gradient")


class Rewriting:
    """Permutes the free variables, and computes the rest again, in the draws whose order changes.

    ``draws`` has every free variable, even those that its groups lack.

    Attributes
    ----------
    left_out : list of str
        What may depend on the order, and cannot be computed from the model.
    """

    def __init__(self, draws: Draws, plan: Plan, symmetry: Symmetry, densities: Densities) -> None:
        self._draws = draws
        self._plan = plan
        self._model = plan.model
        self._symmetry = symmetry
        self._densities = densities
        self._arrays: Arrays = {}
        self._example = read_variables(self._model.free_RVs, draws, self._model, self._arrays)
        self.left_out: list[str] = []

    def groups(self, order: np.ndarray, dim: str, progressbar: bool) -> Groups:
        """Return the trace's groups, for an order of shape (chain, draw, class)."""
        groups = dict(self._draws.groups)
        posteriors = {
            name: matched(groups[name], self._draws.posterior, name)
            for name in _POSTERIORS
            if name in groups and groups[name].data_vars
        }
        stored = {str(k): array for group in posteriors.values() for k, array in group.items()}
        expressions = _expressions(self._plan, self._symmetry)
        derived = [name for name in stored if name in expressions]
        function = natural_function(self._model, [expressions[k] for k in derived], self._example)
        results = {
            name: self._aligned(stored[name]).compute().as_numpy().copy()
            for name in [*self._symmetry.names, *derived]
            if name in stored
        }
        gradients = _Gradients(self._draws, self._plan, self._arrays)
        width = function.layout.size + sum(array[0, 0].size for array in results.values())
        parts = chunks(self._draws.shape, width)
        for part in progress(parts, len(parts), "Relabelling", progressbar):
            own = order[part.chain, part.start : part.stop]
            moved = np.flatnonzero((own != np.arange(self._symmetry.size)).any(axis=1))
            if not moved.size:
                continue
            old = {name: array[moved] for name, array in read(self._arrays, part).items()}
            new = self._symmetry.applied(old, own[moved])
            if terms := self._densities.changed(self._densities(old), new):
                raise asymmetry(dim, terms)
            place = (part.chain, part.start + moved)
            gradients.write(place, new)
            if derived:
                new |= dict(zip(derived, function.arrays(join(function.layout, new, moved.size))))
            for name, result in results.items():
                _write(result, place, new[name])
        known = {*self._model.named_vars, *(var.name for var in self._model.value_vars)}
        for name, group in posteriors.items():
            arrays = {k: results[k].transpose(*group[k].dims) for k in results if k in group}
            groups[name] = self._only(group.assign(arrays), known)
        for name in groups.keys() & _BY_OBSERVATION:
            groups[name] = self._only(groups[name], {rv.name for rv in self._model.observed_RVs})
        if "sample_stats" in groups:
            groups["sample_stats"] = self._stats(groups["sample_stats"], gradients.arrays)
        return groups

    def _aligned(self, array: xr.DataArray) -> xr.DataArray:
        return align(array, self._model.named_vars_to_dims.get(array.name), self._model.coords)

    def _only(self, group: xr.Dataset, known: set[str]) -> xr.Dataset:
        unknown = [str(name) for name in group if name not in known]
        self.left_out += unknown
        return group.drop_vars(unknown)

    def _stats(self, stats: xr.Dataset, rewritten: Mapping[str, xr.DataArray]) -> xr.Dataset:
        """Keep no statistic by coordinate, such as a mass matrix, that is not in the new order."""
        coordinates = {"unconstrained_parameter"}
        coordinates |= {by_chain(stats[name]).dims[-1] for name in _STORED if name in stats}
        coordinates -= {"draw"}
        kept = {str(name) for name in stats if coordinates.isdisjoint(stats[name].dims)}
        if rewritten:
            stats = matched(stats, self._draws.posterior, "sample_stats").assign(rewritten)
        return self._only(stats, kept.union(rewritten))


def _expressions(plan: Plan, symmetry: Symmetry) -> dict:
    """Return the deterministics and the transformed values that read what changes, by name."""
    model: Model = plan.model
    found = {var.name: var for var in model.deterministics}
    for rv in model.free_RVs:
        if model.rvs_to_transforms.get(rv) is not None:
            found[model.rvs_to_values[rv].name] = unconstrained(model, rv)
    changing = {model[name] for name in symmetry.names}
    return {name: var for name, var in found.items() if changing & plan.terms.read_by(var)}


def _write(result: xr.DataArray, place: tuple, values: np.ndarray) -> None:
    if values.shape[1:] != result.shape[2:]:
        raise ValueError(
            f"{result.name!r} has the shape {result.shape[2:]} in the trace and {values.shape[1:]} "
            "in the model. Pass whole variables, with the model and the data that made them."
        )
    result.values[place] = values


class _Gradients:
    """The sampler's stored positions and gradients, if they are those of one of our densities."""

    def __init__(self, draws: Draws, plan: Plan, arrays: Arrays) -> None:
        self.arrays: dict[str, xr.DataArray] = {}
        if not has_stored_gradients(draws):
            return
        [first, *_] = chunks(draws.shape, sum(array[0, 0].size for array in arrays.values()))
        values = read(arrays, first)
        stored = read({name: draws.stats[name].variable for name in _STORED}, first)
        for marginal in (plan.whole, plan.marginal):
            left = [rv.name for rv in plan.model.free_RVs if rv not in marginal.variables]
            target = marginal.log_density({name: values[name][0] for name in left})
            if not target.layout.size == target.positions.size == stored["gradient"].shape[1]:
                continue
            ours = _position_and_score(target, values)
            # The sampler may lay the coordinates out in another order. Their sums tell which.
            rank = np.argsort(np.argsort(stored[_STORED[0]].sum(axis=0)))
            columns = np.argsort(ours[0].sum(axis=0))[rank]
            if all(
                np.allclose(a[:, columns], stored[k], 1e-6, 1e-6) for k, a in zip(_STORED, ours)
            ):
                self._target = target
                self._columns = columns
                self.arrays = {name: draws.stats[name].compute().copy() for name in _STORED}
                return

    def write(self, place: tuple, values: Values) -> None:
        if self.arrays:
            for array, new in zip(self.arrays.values(), _position_and_score(self._target, values)):
                _write(array, place, new[:, self._columns])


def _position_and_score(target: LogDensity, values: Values) -> tuple[np.ndarray, np.ndarray]:
    points = target.points(values, len(next(iter(values.values()))))
    score = target.density(points)[1]
    return points, np.full(points.shape, np.nan) if score is None else score
