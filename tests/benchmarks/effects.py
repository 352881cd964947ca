"""Models with Gaussian effects: real gains against quadrature, the wait, and how the cost grows."""

import functools

import numpy as np

import pymc_stein as ps
from pymc_stein.marginal.plan import plan_of
from pymc_stein.model.copies import shallow_copy
from tests import mixed_exact, mixed_models
from tests.benchmarks.report import table
from tests.benchmarks.waits import WARM_UP, wait
from tests.random_models import told

RUNS = 20
NODES = {"sleep_study": 27, "radon": 29, "crossed": 41, "centred_schools": 81, "nile": 61}
NODES |= {"hsgp": 55, "horseshoe": 2**19, "media_mix": 2**18}
RUN = {"chains": 4, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
COLUMNS = ["mean", "eti_lb", "eti_ub"]


@functools.cache
def truth_of(name):
    data = getattr(mixed_models, name)().arrays
    return mixed_exact.exact_summary(getattr(mixed_exact, name), data, NODES[name])


def as_written(model):
    """Return a copy that ``sample`` gives to nutpie whole."""
    copy = shallow_copy(model)
    plan_of(copy).blocks[0].pays_in_sampling = False
    return copy


def _rows(trace, truth):
    """Return the variables that the truth has, and the places of its rows in their table."""
    names = list(dict.fromkeys(row.split()[0] for row in truth.index))
    labels = [f"{name} {k}" for name in names for k in range(trace.posterior[name][0, 0].size)]
    return names, [labels.index(row) for row in truth.index]


def _plain(trace, truth):
    names, rows = _rows(trace, truth)
    values = np.hstack([trace.posterior[name].values.reshape(4000, -1) for name in names])[:, rows]
    return np.column_stack([values.mean(axis=0), *np.quantile(values, mixed_exact.CHANCES, axis=0)])


def _ours(trace, model, truth):
    names, rows = _rows(trace, truth)
    found, text = told(ps.summary, trace, names, model=model, progressbar=False)
    found = found.iloc[rows]
    return found[COLUMNS].values, found[["mcse_mean", "mcse_lb", "mcse_ub"]].values, bool(text)


def scored(name, seeds=range(RUNS)):
    """Yield for each sampler the rows' gains, the runs' z, the runs warned and the divergences."""
    model = getattr(mixed_models, name)()
    truth = truth_of(name)
    whole = as_written(model)
    theirs = [ps.sample(model=whole, random_seed=seed, **RUN) for seed in seeds]
    plain = ((np.array([_plain(trace, truth) for trace in theirs]) - truth.values) ** 2).mean(
        axis=0
    )
    ours = [ps.sample(model=model, random_seed=1000 + seed, **RUN) for seed in seeds]
    for sampler, traces in {"`sample`": ours, "nutpie": theirs}.items():
        found, errors, warned = map(np.array, zip(*(_ours(own, model, truth) for own in traces)))
        squares = ((found - truth.values) ** 2).mean(axis=0)
        gains = plain[:, 0] / squares[:, 0], plain[:, 1:].sum(axis=1) / squares[:, 1:].sum(axis=1)
        diverged = np.mean([trace.sample_stats["diverging"].mean() for trace in traces])
        yield sampler, gains, np.abs(found - truth.values) / errors, warned.sum(), diverged


def gains():
    def rows():
        for name in NODES:
            for sampler, both, z, warned, diverged in scored(name):
                yield (
                    name.replace("_", " "),
                    sampler,
                    *(summary(own) for own in both for summary in (np.min, np.median)),
                    f"{(z[..., 0] <= 1.96).mean():.0%} / {(z[..., 1:] <= 1.96).mean():.0%}",
                    f"{z.max():.1f}",
                    warned,
                    f"{diverged:.2%}",
                )

    header = ["model", "drawn by", "means: worst row", "median", "ends: worst row", "median"]
    return table(
        [*header, "covered: means / ends", "largest z", "runs warned", "divergent"], rows()
    )


def waits():
    def rows():
        for model in [*WARM_UP, "mixed_models.sleep_study", "mixed_models.summed_steps"]:
            wait("warm-up", model)
        for name in NODES:
            sides = [wait(side, f"mixed_models.{name}") for side in ("ours", "written")]
            rates = [side["ess"] / side["wait"] for side in sides]
            figures = (side[key] for side in sides for key in ("wait", "ess"))
            yield name.replace("_", " "), *figures, rates[0] / rates[1]

    header = ["model", "wait, s", "least ESS", "without the block: wait, s", "least ESS"]
    return table([*header, "ratio of ESS per second"], rows())


def growth():
    def rows():
        sizes = {"groups": (100, 1000, 10_000), "nile": (1000, 10_000, 100_000)}
        for name, size in [(name, size) for name, own in sizes.items() for size in own]:
            found = wait("scales", f"mixed_models.{name} {size}")
            yield (
                f"{size:,} {'groups' if name == 'groups' else 'steps'}",
                found["wait"],
                found["MB"],
            )

    return table(["size", "wait, s", "peak memory, MB"], rows())
