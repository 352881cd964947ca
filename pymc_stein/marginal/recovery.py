"""Draw the marginalised variables, and compute their deterministics, for each draw of a trace."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.rewriting import defined_everywhere
from pymc_stein.graph.variables import observations
from pymc_stein.marginal.block import Block, Given
from pymc_stein.marginal.terms import ModelTerms
from pymc_stein.messages import listing, progress
from pymc_stein.model.log_density import join, natural_function
from pymc_stein.model.recorded import labelled_draws
from pymc_stein.model.statistic import Arrays, read_variables
from pymc_stein.traces.chunks import Chunk, chunks, read
from pymc_stein.traces.draws import Draws


def given_draws(rvs: Sequence[Variable], draws: Draws, terms: ModelTerms) -> Arrays:
    """Return some variables' draws, not yet loaded. Refuse any that does not fit the model."""
    arrays: Arrays = {}
    for name, value in read_variables(rvs, draws, terms.model, arrays).items():
        shape = terms.point[terms.inputs[terms.model[name]]].shape
        if value.shape != shape:
            raise ValueError(
                f"{name!r} has the shape {value.shape} in the trace and {shape} in the model."
            )
    return arrays


def require_fitting_data(terms: ModelTerms) -> None:
    """Refuse a model in which some variable has not followed the data to its new shape."""
    for rv, data in observations(terms.model).items():
        [density] = defined_everywhere([terms.term_of(rv)])
        shape = Evaluator({}).shape(data)
        try:
            fits = Evaluator(terms.point).value(density).shape == shape[: density.ndim]
        except (ValueError, IndexError, AssertionError):
            fits = False
        if not fits:
            read = terms.inputs_of([rv])
            shapes = (f"{v.name} {terms.point[terms.inputs[v]].shape}" for v in read)
            raise ValueError(
                f"The new data of {rv.name!r}, with the shape {shape}, does not fit the model's "
                f"other data or its variables: {listing(shapes)}. Set all the data at once, and "
                "let the labels follow it, with dims= or with shape=data.shape."
            )


def given_in(arrays: Arrays, chunk: Chunk) -> Given:
    """Load one chunk of them."""
    values = read(arrays, chunk)
    if names := [name for name, array in values.items() if not np.isfinite(array).all()]:
        raise ValueError(f"Some draws of {listing(names)} are NaN or infinite.")
    return Given(values, len(range(chunk.start, chunk.stop, chunk.stride)))


class Recovery:
    """Draws the blocks that are needed, a run of draws at a time, and keeps what is wanted."""

    def __init__(
        self,
        draws: Draws,
        terms: ModelTerms,
        blocks: Sequence[Block],
        wanted: Collection[str] | None,
    ) -> None:
        self.draws = draws
        self.model = terms.model
        gone = {rv for block in blocks for rv in block.variables}
        free = set(self.model.free_RVs)
        parents = {var: terms.parents(var) & free for var in self.model.deterministics}
        self.deterministics = [
            var
            for var, found in parents.items()
            if (found & gone or not found)
            and (found or var.name not in draws.posterior)
            and (wanted is None or var.name in wanted)
            and all(rv.name in draws.posterior for rv in found - gone)
        ]
        self.kept = [
            rv for rv in self.model.free_RVs if rv in gone and (wanted is None or rv.name in wanted)
        ]
        needed = set(self.kept).union(*(parents[var] for var in self.deterministics))
        self.blocks = [block for block in blocks if needed.intersection(block.variables)]
        inputs = {name for block in self.blocks for name in block.reads}
        given = [rv for rv in self.model.free_RVs if rv.name in inputs or rv in needed - gone]
        self.arrays = given_draws(given, draws, terms)
        start = {rv.name: terms.point[var] for rv, var in terms.inputs.items()}
        self.functions = {
            var: natural_function(
                self.model, [var], {rv.name: start[rv.name] for rv in parents[var]}
            )
            for var in self.deterministics
        }
        self._width = sum(start[rv.name].size for block in self.blocks for rv in block.variables)
        self.shapes = {rv: start[rv.name].shape for rv in self.kept}
        self.shapes |= {var: function.shapes[0] for var, function in self.functions.items()}

    def run(
        self, rng: np.random.Generator, progressbar: bool, compact: bool = False
    ) -> dict[str, xr.DataArray]:
        """Return the variables, labelled. If ``compact``, they take as few bytes as will do."""
        if not self.shapes:
            return {}
        shape = self.draws.shape
        dtypes = {var: var.dtype for var in self.shapes}
        for block in self.blocks if compact else []:
            dtypes |= {rv: block.narrowest_dtype(rv) for rv in block.variables}
        results = {var: np.empty((*shape, *own), dtypes[var]) for var, own in self.shapes.items()}
        parts = chunks(shape, self._width + sum(f.width for f in self.functions.values()))
        for part in progress(parts, len(parts), "Drawing the summed variables", progressbar):
            found = self._draw(given_in(self.arrays, part), rng)
            for var, result in results.items():
                result[part.chain, part.start : part.stop] = found[var.name]
        return {var.name: self._labelled(var, values) for var, values in results.items()}

    def _draw(self, given: Given, rng: Any) -> dict[str, np.ndarray]:
        values = dict(given.variables)
        count = given.count
        for block in self.blocks:
            values |= block.draw(Given(values, count), rng)
        for var, function in self.functions.items():
            found = function(join(function.layout, values, count))
            values[var.name] = found.reshape(count, *self.shapes[var])
        return values

    def _labelled(self, var: Variable, values: np.ndarray) -> xr.DataArray:
        return labelled_draws(self.model, var.name, values, self.draws.posterior)
