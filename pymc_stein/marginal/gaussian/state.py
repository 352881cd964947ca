"""A Gaussian block laid out for the kernels, and the one rule for when it is integrated out."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_stein.factors.tables import MOST_SITES
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.ops import op_name
from pymc_stein.marginal.discrete.planner import Planner, planner_of
from pymc_stein.marginal.gaussian.cholesky import Gaussian
from pymc_stein.marginal.gaussian.proof import (
    MOST_ALWAYS_IN,
    GaussianBlock,
    NotGaussian,
    gaussian_block,
)
from pymc_stein.model.memory import remembered_for

_MOST_INSIDE, _MOST_PRODUCTS = 1500, 20_000_000
"""Limits on the columns in the model at once, and on those times all columns."""

_FEW_SITES = 200
"""With more sites than this, a sum over independent ones is cheaper than a factor."""


class Collapsed:
    """The state and the compiled tables of a block, for points in one layout.

    Attributes
    ----------
    reads : set
        The variables that the tables depend on.
    """

    def __init__(
        self,
        block: GaussianBlock,
        layout: Layout,
        rest: Mapping[str, Variable],
        native: bool = True,
    ) -> None:
        self.block = block
        self.reads = set(ancestors(block.tables))
        self.tables = layout.compile([pt.add(0.0, 0.0, *rest.values()), *block.tables], native)
        (columns, rows) = block.design.shape
        sites = block.indicators.size
        room = min(columns, _MOST_INSIDE, max(_MOST_PRODUCTS // columns, MOST_ALWAYS_IN))
        self.state = Gaussian(
            design=block.design,
            start=np.searchsorted(block.site, np.arange(sites + 2)),
            source=layout.positions(block.indicators.point),
            origin=block.origin,
            digit=np.zeros(sites + 1, dtype=np.int64),
            entries=np.zeros(1 + 8 * columns + 2 * rows),
            weights=np.zeros(rows),
            level=np.zeros(2),
            products=np.empty((room + 1, columns)),
            lane=np.full(columns, -1),
            holder=np.full(room, -1),
            place=np.full(columns, -1),
            inside=np.zeros(room, dtype=np.int64),
            sd=np.zeros(room),
            factor=np.zeros((room, room)),
            solved=np.zeros(room),
            cross=np.zeros(room),
            residual=np.zeros(rows),
            info=np.zeros(3, dtype=np.int64),
        )


def collapsed_block(model: Model) -> GaussianBlock | None:
    """Return the block that ``sample`` and the estimators integrate out, if there is one."""

    def choose() -> GaussianBlock | None:
        try:
            planner = planner_of(model, 0)
            block = gaussian_block(model, planner.start)
        except (NotGaussian, ValueError, IndexError, NotImplementedError):
            return None  # The last three: the initial point is unusable, which flips survive.
        return block if _pays(block, planner) else None

    return remembered_for(model, "collapsed", choose) if model.discrete_value_vars else None


def _pays(block: GaussianBlock, planner: Planner) -> bool:
    rvs = [planner.model.values_to_rvs[var] for var in block.indicators.point]
    if sum(_expected_on(rv, planner) for rv in rvs) > MOST_ALWAYS_IN:
        return False
    switched = block.design[: np.searchsorted(block.site, block.indicators.size)]
    if block.indicators.size <= _FEW_SITES or np.count_nonzero(switched[:, 0]) > MOST_SITES:
        return True
    return not all(
        planner.verdict(group).block
        for group in planner.groups(planner.discrete)
        if set(group).intersection(rvs)
    )


def _expected_on(rv: Variable, planner: Planner) -> float:
    """Return how many indicators a fixed prior expects to be on, or zero if it is learnt."""
    if op_name(rv) != "BernoulliRV":
        return 0.0
    [chance] = rv.owner.op.dist_params(rv.owner)
    priors = planner.priors
    return (
        float(np.mean(priors.value(chance)) * priors.size(rv)) if priors.is_fixed(chance) else 0.0
    )
