"""A Gaussian block laid out for the kernels."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program import Program
from pymc_stein.marginal.gaussian.cholesky import Gaussian
from pymc_stein.marginal.gaussian.proof import (
    MOST_ALWAYS_IN,
    GaussianBlock,
)

_MOST_INSIDE, _MOST_PRODUCTS = 1500, 20_000_000
"""Limits on the columns in the model at once, and on those times all columns."""


class Collapsed:
    """The state and the tables of a block, for points in one layout.

    Attributes
    ----------
    reads : set
        The variables that the tables depend on.
    """

    def __init__(self, block: GaussianBlock, layout: Layout, rest: Mapping[str, Variable]) -> None:
        self.block = block
        self.reads = set(ancestors(block.tables))
        outputs = [pt.add(0.0, 0.0, *rest.values()), *block.tables]
        self.tables = Program(layout, outputs, strict=True).function()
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
