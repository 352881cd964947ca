"""Models' densities as programs."""

from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program import Program


def density_of(model, start=None):
    start = start or model.initial_point()
    layout = Layout({var: start[var.name] for var in model.value_vars})
    return Program(layout, [model.logp()], model.continuous_value_vars)
