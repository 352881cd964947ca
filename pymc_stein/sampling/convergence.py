"""PyMC's checks of convergence, on the elements that are likeliest to fail them.

They look only at the worst element, and take three milliseconds for each, which in a large model is
longer than the sampling.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr
from pymc import Model
from pymc.stats import convergence

from pymc_stein.numerics.diagnostics import plain_r_hat
from pymc_stein.numerics.standard_errors import autocorrelation_time, by_columns
from pymc_stein.sampling.interrupts import stored_groups
from pymc_stein.traces.containers import SAMPLE_DIMS, rebuild

_SUSPECTS = 5
"""So many elements of a variable are checked for each of three signs of trouble."""

_FEWEST_DRAWS = 100
"""PyMC checks no element in shorter chains."""


@contextmanager
def constants_allowed() -> Iterator[None]:
    """Silence ArviZ's 0 / 0 in the R-hat of an element that never changes, as a sure indicator."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=RuntimeWarning, module="arviz")
        yield


def log_convergence(trace: Any, model: Model) -> None:
    """Log PyMC's warnings about the free variables that a trace holds, if it holds any."""
    groups = stored_groups(trace)
    posterior = groups["posterior"]
    names = [rv.name for rv in model.free_RVs if rv.name in posterior and posterior[rv.name].size]
    if names:
        arrays = {
            name: ((*SAMPLE_DIMS, f"{name}_suspect"), _suspects(posterior[name].values))
            for name in names
        }
        reduced = {"posterior": xr.Dataset(arrays), "sample_stats": groups["sample_stats"]}
        with constants_allowed():
            found = convergence.run_convergence_checks(rebuild(trace, reduced), model)
        convergence.log_warnings(found)


def _suspects(values: np.ndarray) -> np.ndarray:
    """Keep the elements whose chains differ most in location or in spread, or move most slowly."""
    series = values.reshape(*values.shape[:2], -1)
    if series.shape[2] <= 3 * _SUSPECTS or series.shape[1] < _FEWEST_DRAWS:
        return series

    def signs(some: np.ndarray) -> np.ndarray:
        some = some.astype(float)
        spread = np.abs(some - some.mean(axis=(0, 1)))
        return np.array([plain_r_hat(some), plain_r_hat(spread), autocorrelation_time(some)])

    worst = np.argsort(-by_columns(signs, series), axis=1)[:, :_SUSPECTS]
    return series[..., np.unique(worst)]
