"""The kernels against PyMC's own log density, on composed random graphs.

``python -m tests.factors.test_random_graphs 0 5000`` runs a larger batch, and lists the seeds that
fail.
"""

import sys

import numpy as np
import pymc as pm
import pytest

import pymc_stein as ps
from tests.exact import full_logp
from tests.grammar import random_graph, random_point, run_batch
from tests.walks import assert_neighbours


def check_graph(seed):
    """Return the paths that the graph took."""
    # A sum of few sites is tabulated, and a sum of many is kept running.
    model, rng = random_graph(seed, (14 if seed % 4 else 4, 3)), np.random.default_rng(seed)
    logp, step = full_logp(model), None
    for _ in range(2):
        points = (random_point(model, rng) for _ in range(30))
        point = next((point for point in points if np.isfinite(logp(point))), None)
        if point is None:
            break
        step = step or ps.SingleSiteFlip(model=model, moves=("flip", "swap"), initial_point=point)
        assert_neighbours(step, logp, point, rng)
        pm.set_data({"data": rng.normal(size=4)}, model=model)
    return {path for _, path, _ in step.density.function().paths} if step else {"no possible state"}


@pytest.mark.slow
def test_random_graphs():
    paths = set().union(*(check_graph(seed) for seed in range(50)))
    assert paths >= {"local", "linear", "whole"}


if __name__ == "__main__":
    run_batch(check_graph, *map(int, sys.argv[1:]))
