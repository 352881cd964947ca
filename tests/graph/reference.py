"""PyTensor's own values and gradients, from its Python mode, and programs checked against them."""

import warnings

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue

from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program import Program
from pymc_stein.graph.rewriting import flatten, rewritten


def _check_as_switch(node, inputs):
    if isinstance(node.op, CheckParameterValue):
        return pt.switch(pt.all(inputs[1:]), inputs[0], -np.inf)
    return None


def by_pytensor(layout, outputs, rows):
    """The joined outputs at each row."""
    output = flatten(rewritten(outputs, _check_as_switch))
    values = layout.split(rows, layout.point)
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        points = [{var: x[k, ...] for var, x in values.items()} for k in range(len(rows))]
        return np.array([Evaluator(point).value(output) for point in points])


def gradient_graph(output, variables):
    with warnings.catch_warnings(action="ignore"):
        return pt.grad(output.sum(), variables, disconnected_inputs="ignore")


def assert_close(found, expected, tolerance=1e-9):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def _differences(layout, total, reals, rows):
    steps = 1e-6 * np.eye(layout.size)[layout.positions(reals)]
    ends = [[by_pytensor(layout, [total], row + sign * steps) for row in rows] for sign in (1, -1)]
    return np.subtract(*ends)[..., 0] / 2e-6


def check(point, output, rows=None, tolerance=1e-9, by_differences=False):
    """Compare an expression's value, gradient and slopes with PyTensor's."""
    layout = Layout(point)
    reals = [var for var in point if var.dtype == "float64"]
    rng = np.random.default_rng(0)
    rows = layout.example[None] if rows is None else rows
    total = (output * rng.normal(size=Program(layout, [output]).shapes[0])).sum()
    program = Program(layout, [total, output], reals)
    assert program.uncovered is None, program.uncovered
    direction = rng.normal(size=layout.positions(reals).size)
    slopes = Program(layout, [total]).slopes(rows, direction, reals)
    if by_differences:
        gradients = _differences(layout, total, reals, rows)
    else:
        gradients = by_pytensor(layout, gradient_graph(total, reals), rows)
    expected = np.hstack([by_pytensor(layout, [total, output], rows), gradients])
    assert_close(program(rows), expected, tolerance)
    assert_close(slopes[:, 0], gradients @ direction, tolerance)
    assert program.shapes[1] == Evaluator(layout.point).shape(output)
