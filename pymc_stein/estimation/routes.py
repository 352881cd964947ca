"""Which arrays of a statistic follow the plan's routes, on this trace and for this estimator."""

import numpy as np
from pytensor.graph.basic import Variable

from pymc_stein.estimation.query import Query, Request
from pymc_stein.marginal.plan import Plan, plan_of
from pymc_stein.marginal.routes import Route
from pymc_stein.model.log_density import join, natural_function
from pymc_stein.model.statistic import Arrays, Part, read_variables
from pymc_stein.traces.chunks import Chunk, read


def may_marginalise(query: Query, request: Request) -> bool:
    """Tell whether the plan applies. Asking for moves, or giving a density, asks for other pairs.

    Weights may depend on a block's variables, and would then change their conditional law.
    """
    if query.model is None or query.draws.log_weight is not None or query.draws.is_flat:
        return False
    return request.marginalise and request.moves is None and not request.has_density


def common_route(query: Query, request: Request) -> Route:
    """Return the route that serves every array of a statistic that has a model."""
    assert query.model is not None
    if not may_marginalise(query, request):
        return Route(plan_of(query.model).whole)
    return _joined(query, request, [_route(query, part) for part in query.statistic.parts])


def _joined(query: Query, request: Request, routes: list[Route]) -> Route:
    assert query.model is not None
    whole = Route(plan_of(query.model).whole)
    conditionals = tuple(own for route in routes for own in route.conditionals)
    if len({_kind(route) for route in routes}) > 1:
        return whole
    if not all(request.need in own.provides for own in conditionals):
        return whole
    return Route(routes[0].marginal, conditionals)


def groups_by_route(query: Query, request: Request) -> list[tuple[list[int], Route | None]]:
    """Group the arrays that one route serves, each group with that route if the plan applies."""
    parts = query.statistic.parts
    if not may_marginalise(query, request):
        return [(list(range(len(parts))), None)]
    routes = {k: _route(query, part) for k, part in enumerate(parts) if part.size}
    groups: dict[tuple, list[int]] = {}
    for k, route in routes.items():
        groups.setdefault(_kind(route), []).append(k)
    return [(own, _joined(query, request, [routes[k] for k in own])) for own in groups.values()]


def _kind(route: Route) -> tuple:
    return (route.marginal, *(own.is_continuous for own in route.conditionals))


def _route(query: Query, part: Part) -> Route:
    plan = query.plan()
    route = plan.route(part, query.draws)
    # To marginalise what the classes were ordered by would average over all their orders again.
    if any(rv.name in query.draws.relabelled_by for rv in _marginalised(plan, route)):
        return Route(plan.whole)
    if all(own.size == part.size and _is_as_computed(query, part) for own in route.conditionals):
        return route
    return Route(plan.whole)


def _marginalised(plan: Plan, route: Route) -> list[Variable]:
    """Return all that a route may marginalise, in the density or in the statistic."""
    return [*route.marginal.variables, *(plan.marginal.variables if route.conditionals else ())]


def _is_as_computed(query: Query, part: Part) -> bool:
    """Tell whether a stored deterministic is what the model makes of the stored variables."""
    draws = query.draws
    terms = query.plan().terms
    if part.key is None or part.expression in terms.model.free_RVs:
        return True
    parents = terms.parents(part.expression).intersection(terms.model.free_RVs)
    if draws.is_completed or any(rv.name not in draws.posterior for rv in parents):
        return True
    arrays: Arrays = {part.key: query.arrays[part.key]}
    example = read_variables(list(parents), draws, terms.model, arrays)
    function = natural_function(terms.model, [part.expression], example)
    count = min(draws.shape[1], 32)
    found = read(arrays, Chunk(0, 0, count))
    computed = function(join(function.layout, found, count))
    stored = part.values(found, count)
    return bool((np.abs(computed - stored) <= 1e-5 * np.abs(stored).max(axis=0)).all())
