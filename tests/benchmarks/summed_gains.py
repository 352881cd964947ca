"""Gains of the summed pair in mean squared error, over independent runs of 4 × 1,000 draws."""

import functools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.compound import CompoundStep

import pymc_stein as ps
from pymc_stein.histogram.sample_flat import _run, _seed
from tests import textbook
from tests.benchmarks.report import table, timed
from tests.benchmarks.summing import flipped_start, parameters
from tests.exact import as_point
from tests.random_models import told

RUNS, LABELS = 30, 100
RUN = {"chains": 4, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
THREE = [textbook.mixture, textbook.occupancy, textbook.hidden_markov]


@functools.cache
def summed_runs(build):
    """The model, and the parameters' draws in each run."""
    model = build()
    names = parameters(model)
    traces = [ps.sample(model=model, random_seed=k, var_names=names, **RUN) for k in range(RUNS)]
    return model, [{name: trace.posterior[name].values for name in names} for trace in traces]


def flipped_runs(model, sweeps=1):
    """The steps are tuned once. Each chain has its own seed, and drops its first 100 draws."""
    step = CompoundStep([ps.SingleSiteFlip(model=model, sweeps=sweeps), pm.NUTS(model=model)])
    _seed(step, np.random.default_rng(0), 1000)
    start, _ = _run(step, model.initial_point() | flipped_start(model), 1000)
    step.stop_tuning()
    values = model.replace_rvs_by_values(model.free_RVs)
    natural = model.compile_fn(values, inputs=model.value_vars)
    for seed in range(RUNS):
        _seed(step, np.random.default_rng(seed + 1), 0)
        chains = [_run(step, start, 1100)[1][100:] for _ in range(4)]
        draws = zip(*(natural(as_point(row, start)) for row in np.concatenate(chains)))
        yield {
            rv.name: np.reshape(own, (4, 1000, *own[0].shape))
            for rv, own in zip(model.free_RVs, draws)
        }


def joined(runs):
    return {name: np.concatenate([run[name] for run in runs]) for name in runs[0]}


def fields(*results):
    keys = ("estimate", "mcse", "naive")
    return np.array([np.concatenate([np.ravel(found[k]) for found in results]) for k in keys])


def of_parameters(trace, model):
    """The fields of the means, and those of the intervals' ends."""
    names = parameters(model)
    rows = ps.summary(trace, names, model=model, progressbar=False)
    draws = np.concatenate([trace[k].reshape(*trace[k].shape[:2], -1) for k in names], axis=2)
    ends = rows[["eti_lb", "eti_ub"]].values.T, rows[["mcse_lb", "mcse_ub"]].values.T
    plain = np.quantile(draws, [0.055, 0.945], axis=(0, 1))
    means = np.array([rows["mean"], rows["mcse_mean"], draws.mean(axis=(0, 1))])
    return [means, np.array([*ends, plain]).reshape(3, -1)]


def scored(runs, truth, chosen=slice(None)):
    """From (fields, warning) by run: the median gain, and the z of the runs with no warning."""
    estimate, mcse, naive = np.moveaxis(np.array([own for own, _ in runs]), 1, 0)
    errors = [((part - truth[0]) ** 2).mean(axis=0) for part in (naive, estimate)]
    quiet = [not warning for _, warning in runs]
    # The longer run has an error of its own.
    z = np.abs(estimate - truth[0])[quiet] / (np.hypot(mcse[quiet], truth[1]) + 1e-300)
    return np.median(errors[0][chosen] / errors[1][chosen]), z.ravel()


def three_models():
    def rows():
        for build in THREE:
            model, runs = summed_runs(build)
            z, classes = model["z"], np.arange(3 if build is textbook.mixture else 2)[1:]
            parts = [pt.eq(z[:LABELS, None], classes), pt.eq(z, 1).sum()]

            def estimates(trace, model=model, parts=parts):
                options = {"model": model, "progressbar": False}
                sites = [fields(ps.control_variates(trace, part, **options)) for part in parts]
                return of_parameters(trace, model) + sites

            truth = estimates(joined(runs))
            uncertain = np.abs(truth[2][0] - 0.5) < 0.45
            whole = (ps.recover(run, model=model, random_seed=k) for k, run in enumerate(runs))
            whole = ({k: v.values for k, v in trace.posterior.items()} for trace in whole)
            samplers = {"`sample`": whole, "flips": flipped_runs(model)}
            if build is textbook.hidden_markov:
                samplers["flips with `sweeps=20`"] = flipped_runs(model, 20)
            for sampler, traces in samplers.items():
                found = [told(estimates, trace) for trace in traces]
                scores = [
                    scored([(own[k], text) for own, text in found], truth[k], chosen)
                    for k, chosen in enumerate([slice(None), slice(None), uncertain, slice(None)])
                ]
                title = f"{build.__name__.replace('_', ' ')}, by {sampler}"
                if all(text for _, text in found):
                    yield title, *"–" * 6, RUNS
                    continue
                covered = [(z <= 1.96).mean() for _, z in scores]
                yield (
                    title,
                    *(gain for gain, _ in scores),
                    " / ".join(f"{share:.0%}" for share in covered),
                    f"{max(z.max() for _, z in scores):.1f}",
                    sum(bool(text) for _, text in found),
                )

    header = ["model", "parameters' means", "their interval ends", "uncertain labels", "a count"]
    return table([*header, "covered, in that order", "largest z", "runs warned"], rows())


def textbook_models():
    def rows():
        for build in textbook.SUMMED:
            model, runs = summed_runs(build)
            truth = of_parameters(joined(runs), model)
            found = [told(of_parameters, run, model) for run in runs]
            scores = [scored([(own[k], text) for own, text in found], truth[k]) for k in range(2)]
            z = np.concatenate([z for _, z in scores])
            yield (
                build.__name__.replace("_", " "),
                truth[0].shape[1],
                *(gain for gain, _ in scores),
                f"{(z <= 1.96).mean():.0%}",
                f"{z.max(initial=0):.1f}",
                sum(bool(text) for _, text in found),
            )

    header = ["model", "parameters", "means", "interval ends", "covered", "largest z"]
    return table([*header, "runs warned"], rows())


def occupied_sites():
    model, runs = summed_runs(textbook.occupancy)
    options, levels = {"model": model, "progressbar": False}, np.arange(1001)

    def law(trace):
        found = ps.transition_matrix(trace, "occupied", **options)
        return [
            found[k].reindex(level=levels, fill_value=0.0).values for k in ("naive", "estimate")
        ]

    truth = law(joined(runs))[1]
    errors = np.median([np.abs(law(run) - truth).sum(axis=1) for run in runs], axis=0)
    rows = [("the number of occupied sites: the histogram's summed error", errors[0])]
    rows.append(("the same by `transition_matrix`", errors[1]))
    return table(["measure", "value"], rows)


def times():
    def rows():
        for build in THREE:
            model, found = build(), []
            for _ in range(2):  # The first turn compiles.
                trace, sampling = timed(ps.sample, model=model, random_seed=0, **RUN)
                calls = [parameters(model), [*parameters(model), "z"]]
                options = {"model": model, "progressbar": False}
                found.append(
                    [sampling, *(timed(ps.summary, trace, k, **options)[1] for k in calls)]
                )
            yield build.__name__.replace("_", " "), *found[1], found[0][1]

    header = ["model", "`sample`, s", "`summary` of the parameters, s", "with all labels, s"]
    return table([*header, "first `summary`, s"], rows())
