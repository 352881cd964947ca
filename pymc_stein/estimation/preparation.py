"""From a query to a context: read the draws, find the controls, and run the checks."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from pymc_stein.estimation.checks import controls, modes, provenance, sampler
from pymc_stein.estimation.checks.settled import check_settled
from pymc_stein.estimation.checks.statistic import check_expressions, check_statistic
from pymc_stein.estimation.checks.unvisited import check_blocks, check_unvisited
from pymc_stein.estimation.context import Context
from pymc_stein.estimation.controls.flips import find_flips, unseen_states
from pymc_stein.estimation.controls.jumps import find_jumps
from pymc_stein.estimation.controls.score import find_score
from pymc_stein.estimation.family import Controls
from pymc_stein.estimation.findings import EVERY_FAMILY, Finding, unfit
from pymc_stein.estimation.query import Query, Request
from pymc_stein.estimation.reader import Reader
from pymc_stein.estimation.routes import common_route
from pymc_stein.estimation.sample import Sample
from pymc_stein.estimation.sources import ModelSource, NoSource, Source, given_source
from pymc_stein.factors.moves import read_moves
from pymc_stein.marginal.block import Need
from pymc_stein.marginal.completion import with_marginalised
from pymc_stein.marginal.routes import Route
from pymc_stein.model.site_density import warn_of_slow_ops
from pymc_stein.model.stored_gradients import has_stored_gradients
from pymc_stein.numerics.diagnostics import normalised

MOST_VARIABLES = 500_000

FAMILIES: list[Callable[[Context], Iterable[Controls]]] = [find_jumps, find_score, find_flips]
"""Every family of controls. A finder returns none where its family cannot be used."""


def prepare(query: Query, request: Request, route: Route | None = None) -> Context:
    """Return a query's context, with every family of controls that the checks leave standing.

    A caller that has found the query's ``route`` already passes it on.
    """
    if request.moves is not None:
        read_moves(request.moves)
    if query.model is None or request.has_density:
        return _examined(_read_without_model(query, request))
    return _examined(_read_with_model(query, request, route or common_route(query, request)))


def prepare_plain(query: Query, mixing: bool = True) -> Context:
    """Return the context for an estimator that uses no control."""
    context = Context.read(query, Request(), Reader(query.draws.shape, query.statistic))
    return context.noting([*sampler.check_trace(context), *check_statistic(context, mixing)])


def as_written(context: Context, for_levels: bool = False) -> Context:
    """Return the same query under the whole model's pairs, which some results describe."""
    if not context.conditionals:
        return context
    query = context.query.of_items(context.query.items)
    return prepare(query, Request(marginalise=False, for_levels=for_levels))


def _read_without_model(query: Query, request: Request) -> Context:
    query = replace(query, arrays=dict(query.arrays))
    source: Source = NoSource()
    findings = []
    if request.or_plain and not (request.has_density or has_stored_gradients(query.draws)):
        findings = [unfit("there is no model; to gain, pass model=, or score=, or logp= and grad=")]
    elif request.has_density or not request.families:
        source = given_source(query.draws, query.arrays, request.score, request.logp, request.grad)
    return Context.read(query, request, _reader(query, request, source)).noting(findings)


def _read_with_model(query: Query, request: Request, route: Route) -> Context:
    plan = query.plan()
    marginal, conditionals = route
    findings = [
        *provenance.check_data(query.draws, plan.model),
        *provenance.check_ranges(query.draws, plan),
    ]
    left = [rv.name for rv in plan.model.free_RVs if rv not in marginal.variables]
    query = replace(query, arrays=dict(query.arrays))
    source: Source = NoSource()
    if all(finding.drops != EVERY_FAMILY for finding in findings):
        if any(name not in query.draws.posterior for name in left):
            query = replace(query, draws=with_marginalised(query.draws, plan, query.progressbar))
        source = ModelSource(plan.model, query.draws, query.arrays, marginal)
    reader = _reader(query, request, source)
    if source.target is not None and (conditionals or marginal.blocks):
        reader = replace(reader, kept=tuple(left))
    if conditionals:
        reader = replace(reader, extra_width=reader.extra_width + 2 * query.statistic.size)
    context = Context.read(
        query, request, reader, blocks=marginal.blocks, conditionals=conditionals
    )
    if request.need is Need.MOMENTS:
        context = context.noting(check_settled(context))
    return context.noting(findings)


def _reader(query: Query, request: Request, source: Source) -> Reader:
    if source.width > MOST_VARIABLES:
        raise ValueError(f"The model has more than {MOST_VARIABLES:,} elements. Use average.")
    width = sum(family.width for family in request.families)
    return Reader(query.draws.shape, query.statistic, source, request.families, extra_width=width)


def _examined(context: Context) -> Context:
    """Run the stages for as long as some control is left, and then do as the verdict says."""
    for stage in _STAGES:
        if context.has_controls and not context.exact:
            context = stage(context)
    if not context.exact:  # These matter to the plain estimate too.
        mixing = _must_mix(context)
        context = context.noting([*sampler.check_trace(context), *check_statistic(context, mixing)])
    if not context.has_controls:
        training = context.training
        return replace(
            context,
            reader=replace(context.reader, source=NoSource(), families=(), kept=()),
            training=Sample.plain(training.index, training.values, training.weights),
        )
    return context.noting(check_expressions(context))


def _noting(check: Callable[[Context], Iterable[Finding]]) -> Callable[[Context], Context]:
    return lambda context: context.noting(check(context))


def _must_mix(context: Context) -> bool:
    # A flat run mixes slowest in the levels' frequencies, which their ratios do not use.
    return not (context.request.for_levels and context.draws.is_flat)


def _with_law(context: Context) -> Context:
    """Find under which weights the draws follow the model, as far as the trace records it."""
    law = _law(context)
    context = context.noting(law.findings)
    return context if law.log_weight is None else context.with_control_weights(law.log_weight)


def _law(context: Context) -> provenance.Law:
    return context.remembered("law", lambda: provenance.law_of_model(context))


def _with_families(context: Context) -> Context:
    if context.target is not None:
        warn_of_slow_ops(context.target.slow_ops())
        if misread := list(provenance.misread_parts(context, context.target)):
            statistic = context.statistic.without_expressions(misread)
            query = replace(context.query, statistic=statistic)
            reader = replace(context.reader, statistic=statistic)
            context = replace(context, query=query, reader=reader)
    found = [family for find in FAMILIES for family in find(context)]
    training = context.training
    for family in found:
        training = family.read(training, {})
    reader = replace(context.reader, families=(*context.families, *found))
    return replace(context, reader=reader, training=training)


def _unless_enumerated(context: Context) -> Context:
    findings = list(controls.check_enumeration(context))
    return replace(context.noting(findings), exact=bool(findings))


def _check_hidden_modes(context: Context) -> Iterator[Finding]:
    if context.is_mode:
        return
    findings = list(check_unvisited(context, unseen_states(context))) if _must_mix(context) else []
    yield from findings
    if context.noting(findings).has_controls:
        yield from check_blocks(context)


def _with_modes(context: Context) -> Context:
    """Give each mode a context of its own. The ratios of levels need no fit, and so no split."""
    if context.is_mode or not _must_mix(context):
        return context
    agreement = modes.Agreement(context)
    if not (about := agreement.dispute()):
        return context
    groups = agreement.modes()
    separately = not context.request.for_levels
    if separately:
        each = tuple(_examined(context.of_chains(chains)) for chains in groups)
        context = replace(context, modes=each)
    return context.noting([modes.disagreement(about, len(groups), separately)])


def _with_sound_families(context: Context) -> Context:
    """Let each family check its own assumptions, and leave out those that fail."""
    context = context.noting(item for own in context.families for item in own.checks(context))
    dropped = {finding.drops for finding in context.findings}
    families = tuple(family for family in context.families if family.name not in dropped)
    columns = {name: own for name, own in context.training.columns.items() if name not in dropped}
    return replace(
        context,
        reader=replace(context.reader, families=families),
        training=replace(context.training, columns=columns),
    )


def _with_chosen_law(context: Context) -> Context:
    """Where the trace does not record it, let the controls tell which weights fit the model."""
    earlier = _law(context).undecided
    if earlier is None:
        return context
    own = [family for family in context.families if family not in context.request.families]
    columns = controls.tested(context, own)
    training = context.training
    before = normalised(earlier).ravel()[training.index]
    if not columns.size or not controls.vanish(context, columns, before):
        return context
    if controls.vanish(context, columns, training.control_weights):
        return context.noting([unfit("the model could be the weighted law or the unweighted one")])
    return context.with_control_weights(earlier)


_STAGES: list[Callable[[Context], Context]] = [
    _noting(controls.check_finite),
    _with_law,
    _with_families,
    _unless_enumerated,
    _noting(sampler.check_trace),
    _noting(modes.check_movement),
    _noting(_check_hidden_modes),
    _with_modes,
    _with_sound_families,
    _with_chosen_law,
    _noting(controls.check_means),
    _noting(modes.check_missed),
]
"""Each stage can rely on the earlier ones having passed. A new check is a line here."""
