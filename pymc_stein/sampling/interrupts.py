"""What is left of a run that Ctrl-C has stopped."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_stein.traces.containers import Groups, rebuild


def stored_groups(trace: Any) -> Groups:
    """Return the groups of a sampler's result, which has no posterior if it stopped in tuning."""
    if isinstance(trace, dict):
        return dict(trace)
    if isinstance(trace, xr.DataTree):
        return {name: node.to_dataset() for name, node in trace.children.items()}
    return {name: trace[name] for name in trace.groups()}


def is_whole(groups: Groups, chains: int, draws: int) -> bool:
    """Tell whether a run has all the chains and draws that were asked for."""
    sizes = groups.get("posterior", xr.Dataset()).sizes
    return (sizes.get("chain"), sizes.get("draw")) == (chains, draws)


def equal_lengths(trace: Any) -> Any:
    """Cut off the NaN with which nutpie pads a stopped run. Return any other result as it is.

    As in PyMC's own samplers, the chains and the length are those that keep the most draws, and a
    run that stopped in tuning keeps its warm-up, if that was asked for.
    """
    if "logp" not in getattr(trace, "sample_stats", ()):  # The other samplers call it lp.
        return trace
    groups = stored_groups(trace)
    lengths = {
        prefix: groups[f"{prefix}sample_stats"]["logp"].notnull().sum("draw").values
        for prefix in ("", "warmup_")
        if "logp" in groups.get(f"{prefix}sample_stats", ())
    }
    if lengths[""].any() and (lengths[""] == groups["posterior"].sizes["draw"]).all():
        return trace
    made = next((found for found in lengths.values() if found.any()), None)
    if made is None:
        raise ValueError("Not enough samples to build a trace: sampling stopped during tuning.")
    length = max(np.sort(made), key=lambda length: length * np.sum(made >= length))
    chains = np.flatnonzero(made >= length)
    result = {}
    for name, group in groups.items():
        prefix = "warmup_" if name.startswith("warmup_") else ""
        if "draw" not in group.dims:
            result[name] = group
        elif prefix in lengths and (kept := lengths[prefix][chains].min()):
            group = group.isel(chain=chains, draw=slice(kept))
            result[name] = group.assign_coords(chain=np.arange(len(chains)))
    return rebuild(trace, result)
