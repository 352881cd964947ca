"""A sampler's statistics under PyMC's usual names, whoever stored them."""

import re

import xarray as xr

from pymc_stein.traces.containers import SAMPLE_DIMS

_OF_A_STEP = re.compile(r"sampler_(\d+)__(.+)")
"""``ZarrTrace`` keeps each step's statistics apart."""
_USUAL = {
    "divergent__": "diverging",
    "divergent": "diverging",
    "is_divergent": "diverging",
    "energy__": "energy",
}
"""Stan's ``lp__`` is left alone: it is on Stan's scale, and has six digits."""
_ONE_PER_DRAW = ("diverging", "energy", "log_weight", "lp")


def with_usual_names(stats: xr.Dataset) -> xr.Dataset:
    """Rename some statistics. One that several steps share gets an axis, as in ``pm.sample``."""
    steps = {str(name): _OF_A_STEP.fullmatch(str(name)) for name in stats.data_vars}
    last = max((int(found[1]) for found in steps.values() if found), default=0)
    sources: dict[str, list[str]] = {}
    for name, found in steps.items():
        own = found[2] if found else name
        # Only the last step saw the draw that was kept.
        usual = "lp" if found and own == "model_logp" and int(found[1]) == last else own
        usual = _USUAL.get(usual, usual)
        if usual not in stats.variables and usual not in stats.dims:
            sources.setdefault(usual, []).append(name)
    for usual, names in sources.items():
        parts = [stats[name].variable for name in names]
        if len(parts) == 1:
            stats = stats.rename_vars({names[0]: usual})
        elif all(part.dims == SAMPLE_DIMS and part.dtype.kind in "biuf" for part in parts):
            joined = xr.Variable.concat(parts, f"{usual}_dim_0").transpose(*SAMPLE_DIMS, ...)
            stats = stats.drop_vars(names).assign({usual: joined})
    return _one_per_draw(stats)


def _one_per_draw(stats: xr.Dataset) -> xr.Dataset:
    """Drop axes of length one, and count a draw as divergent if any step's was."""
    for name in _ONE_PER_DRAW:
        if name not in stats or stats[name].dims[:2] != SAMPLE_DIMS or stats[name].ndim == 2:
            continue
        values = stats[name].variable
        if name == "diverging" and values.dtype.kind in "biuf":
            stats = stats.assign({name: (values > 0).any(values.dims[2:])})
        elif set(values.shape[2:]) == {1}:
            stats = stats.assign({name: values.squeeze(values.dims[2:])})
    return stats
