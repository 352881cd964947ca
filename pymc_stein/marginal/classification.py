"""The classes of the summed variables at each draw, with no noise of drawing."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_stein.marginal.block import Block
from pymc_stein.marginal.recovery import given_draws, given_in
from pymc_stein.marginal.terms import ModelTerms
from pymc_stein.messages import progress
from pymc_stein.model.recorded import labelled_draws
from pymc_stein.traces.chunks import chunks
from pymc_stein.traces.draws import Draws


def classify(
    draws: Draws,
    terms: ModelTerms,
    blocks: Sequence[Block],
    wanted: Sequence[Variable],
    output: str,
    progressbar: bool,
) -> xr.Dataset:
    """Return the ``"probabilities"`` or the ``"most_probable"`` values of some variables."""
    model = terms.model
    read = {name for block in blocks for name in block.reads}
    arrays = given_draws([rv for rv in model.free_RVs if rv.name in read], draws, terms)
    sites = sum(terms.point[terms.inputs[rv]].size for block in blocks for rv in block.variables)
    parts = chunks(draws.shape, 10 * sites)  # Most sites have fewer values than that.
    results: dict[str, np.ndarray] = {}
    values: dict[str, np.ndarray] = {}
    for part in progress(parts, len(parts), "Classifying", progressbar):
        given = given_in(arrays, part)
        found: dict[str, np.ndarray] = {}
        for block in blocks:
            if output == "most_probable":
                found |= block.most_probable(given)
                continue
            for name, law in block.probabilities(given).items():
                found[name] = law.chances
                values[name] = law.values
        for rv in wanted:
            own = found[rv.name]
            if rv.name not in results:
                dtype = rv.dtype if output == "most_probable" else float
                results[rv.name] = np.empty((*draws.shape, *own.shape[1:]), dtype)
            results[rv.name][part.chain, part.start : part.stop] = own
    samples = xr.Dataset(coords=draws.labels())
    labelled = {}
    for rv in wanted:
        array = labelled_draws(model, rv.name, results[rv.name], samples)
        if array.ndim > 2 + rv.ndim:  # A one-hot row has its classes along its own last dim.
            dim = f"{rv.name}_value"
            array = array.rename({array.dims[-1]: dim}).assign_coords({dim: values[rv.name]})
        labelled[rv.name] = array
    return xr.Dataset(labelled)
