"""Sums over sites against enumeration of PyMC's own log density, on composed random graphs.

``python -m tests.marginal.test_random_sums 0 500`` runs a larger batch, and lists the seeds that
fail.
"""

import itertools
import sys

import numpy as np
import pytensor
import pytest
from pytensor.compile.mode import Mode
from scipy.special import logsumexp, softmax

import pymc_stein as ps
from tests.exact import as_point, assert_law, full_logp
from tests.grammar import VALUES, random_graph, run_batch

START = {"x": np.zeros(3, int), "z": np.zeros(2, int), "k": np.array(0)}
STATES = np.array(list(itertools.product(*(VALUES[k] for k in START for _ in START[k].flat))))


@pytensor.config.change_flags(cxx="")
def check_sum(seed):
    """Return the kinds of sum that the graph took."""
    model, rng = random_graph(seed, (3, 2), smooth=True), np.random.default_rng(seed)
    logp, b = full_logp(model), rng.normal(size=3)
    logs = np.array([logp(as_point(state, START) | {"b": b}) for state in STATES])
    if not np.isfinite(logs).any():
        return {"no possible state"}
    model.set_initval(model["b"], b)
    summed = ps.marginalize(model=model)
    outputs = [summed.logp(), summed.dlogp()]
    function = summed.compile_fn(
        outputs, inputs=summed.value_vars, on_unused_input="ignore", mode=Mode("py", "fast_compile")
    )
    with np.errstate(all="ignore"):
        value, slope = function({"b": b})
        step = 1e-6 * rng.normal(size=3)
        change = (function({"b": b + step})[0] - function({"b": b - step})[0]) / 2
    assert value == pytest.approx(logsumexp(logs), rel=1e-9, abs=1e-9)
    assert (slope * step).sum() == pytest.approx(change, rel=1e-5, abs=1e-13 * max(abs(value), 10))
    drawn = ps.recover({"b": np.tile(b, (1, 4000, 1))}, model=model, random_seed=seed).posterior
    rows = np.column_stack([drawn[name].values.reshape(4000, -1) for name in START])
    assert_law(rows, STATES, softmax(logs))
    lines = ps.explain(model).splitlines()
    return {
        kind for kind in ("independent", "chains", "width", "enumeration") if kind in str(lines)
    }


@pytest.mark.slow
def test_random_graphs():
    kinds = set().union(*map(check_sum, range(20)))
    assert kinds >= {"independent", "chains", "enumeration"}


if __name__ == "__main__":
    run_batch(check_sum, *map(int, sys.argv[1:]))
