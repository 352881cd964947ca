"""Find which continuous elements each indicator switches on and off.

A move is exact whatever is found here, and only its speed depends on it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_stein.factors.sites import Sites
from pymc_stein.graph.elements import Elements
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.linear import with_plain_matrices
from pymc_stein.graph.locality import Locality
from pymc_stein.graph.ops import inline, op_name
from pymc_stein.graph.variables import observations, owners

_LARGEST_GROUP = 10
"""Independent proposals for more coefficients than this are seldom accepted together."""


@dataclass
class IndicatorPair:
    """An array of indicators, an array of coefficients, and each coefficient's site or -1."""

    indicator: Variable
    coefficient: Variable
    site: np.ndarray


def pair_indicators(
    model: Model, point: Mapping[Variable, np.ndarray], indicators: Sequence[Variable]
) -> list[IndicatorPair]:
    """Pair some discrete value variables, each with at most one continuous one."""
    evaluator = Evaluator(point)
    found = list[IndicatorPair]()
    binary = [v for v in indicators if _is_binary(model, point, v)]
    graphs = (
        with_plain_matrices(inline(_graphs(model), model.value_vars), evaluator) if binary else []
    )
    rvs, transforms = model.values_to_rvs, model.rvs_to_transforms
    # A coefficient is likelier than a local scale to have no transform.
    free = sorted(model.continuous_value_vars, key=lambda v: transforms.get(rvs[v]) is not None)
    for indicator in binary:
        for var in free:
            sizes = point[indicator].size, point[var].size
            if (
                var.dtype != "float64"
                or sizes[1] < sizes[0]
                or any(var is g.coefficient for g in found)
            ):
                continue
            layouts = Layout({indicator: point[indicator]}), Layout({var: point[var]})
            locality = Locality(Elements(evaluator, [indicator, var]), *layouts, affine=False)
            if (site := _meeting(graphs, locality, indicator, var)) is not None:
                found.append(IndicatorPair(indicator, var, site))
                break
    return found


def _is_binary(model: Model, point: Mapping[Variable, np.ndarray], var: Variable) -> bool:
    sites = Sites(model, [var], dict(point), 3)
    return bool(sites.count and (sites.span == 1).all() and not sites.tied.any())


def _graphs(model: Model) -> list[Variable]:
    """Return every parameter and potential, and a product of each variable with its own."""
    graphs = list(model.potentials)
    for rv in owners(model):
        if rv in model.basic_RVs:
            parameters = [item for item in rv.owner.inputs[2:] if type(item.type) is pt.TensorType]
            graphs += parameters
            if rv not in observations(model) and getattr(rv.owner.op, "ndim_supp", 1) == 0:
                graphs += [rv * item for item in parameters if item.ndim == rv.ndim]
    return model.replace_rvs_by_values(graphs)


def _meeting(
    graphs: list[Variable], locality: Locality, indicator: Variable, var: Variable
) -> np.ndarray | None:
    """Return the sites of the coefficients, from the products and the choices that hold both."""
    site = np.full(locality.evaluator.size(var), -1)
    for node in toposort(graphs):
        result = node.outputs[0]
        if op_name(result) not in {"Mul", "Switch"} or not {indicator, var} <= set(
            ancestors([result])
        ):
            continue
        if (local := locality.of(result)) is not None:
            both = (local.site >= 0) & (local.coefficient >= 0)
            site[local.coefficient[both]] = local.site[both]
            if (site[local.coefficient[both]] != local.site[both]).any():
                return None
    largest = np.bincount(site[site >= 0]).max(initial=0)
    return site if 0 < largest <= _LARGEST_GROUP else None
