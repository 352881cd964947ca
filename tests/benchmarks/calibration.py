"""How often 95% intervals cover, and how often a warning is given, over many runs of each model."""

import numpy as np
import pymc as pm
from pymc.step_methods.compound import CompoundStep
from scipy import stats

import pymc_stein as ps
from pymc_stein.histogram.sample_flat import _run, _seed
from tests import models, solved
from tests.benchmarks.laws import NormalMixture, nuts, school_laws
from tests.benchmarks.report import table
from tests.exact import run_step
from tests.hard_models import FAMILIES, rows_of
from tests.histogram.test_transition_matrix import STATES
from tests.mixed_exact import CHANCES
from tests.random_models import RandomModel, Rows, told

RUNS, RANDOM_MODELS = 40, 100


def one(dist, *parameters, **options):
    with pm.Model() as model:
        dist("x", *parameters, **options)
    return model


def stepped(step, shape, convert=lambda x: x):
    def draw(seed):
        runs = [run_step(step, 1000, 4 * seed + chain, tune=200) for chain in range(4)]
        groups = {
            "posterior": {
                "x": convert(np.array([rows for rows, _ in runs]).reshape(4, 1000, *shape))
            }
        }
        if "log_weight" in runs[0][1]:
            groups["sample_stats"] = {
                "log_weight": np.array([found["log_weight"] for _, found in runs])
            }
        return groups

    return draw


def mixed():
    model = models.small_mixed()
    step = CompoundStep(
        [ps.SingleSiteFlip(model=model), pm.NUTS(model["b"], model=model, target_accept=0.9)]
    )
    _seed(step, np.random.default_rng(0), 1000)
    point, _ = _run(step, model.initial_point(), 1000)
    step.stop_tuning()

    def draw(seed):
        _seed(step, np.random.default_rng(seed), 0)
        rows = np.array([_run(step, point, 550)[1][50:] for _ in range(4)])
        return {"z": rows[..., 0], "b": rows[..., 1]}

    weights = [0.7 * stats.norm.pdf(1.2, 0, 0.6), 0.3 * stats.norm.pdf(1.2, 0, np.sqrt(1.36))]
    law = NormalMixture(weights, [0, 1.2 / 1.36], [1, np.sqrt(0.36 / 1.36)])
    return model, draw, [("b", law), ("z", stats.bernoulli(law.weights[1]))]


def cases():
    """Yield a name, whether the runs are healthy, a model, a sampler, and statistics with laws."""
    model = one(pm.MvNormal, np.zeros(5), 0.3 * np.eye(5) + 0.7)
    yield (
        "correlated normal",
        True,
        model,
        nuts(model),
        [(model["x"][0], stats.norm()), (model["x"].sum(), stats.norm(0, np.sqrt(19)))],
    )
    for name, healthy, model, law in [
        ("Gamma(0.5)", True, one(pm.Gamma, 0.5, 1.0), stats.gamma(0.5)),
        ("lognormal, sd 0.5", True, one(pm.LogNormal, 0.0, 0.5), stats.lognorm(0.5)),
        (
            "two modes 4 sd apart",
            True,
            one(pm.NormalMixture, [0.4, 0.6], [-2.0, 2.0], sigma=1.0),
            NormalMixture([0.4, 0.6], [-2, 2], [1, 1]),
        ),
        ("Student t(3)", False, one(pm.StudentT, 3.0), stats.t(3)),
        ("Cauchy", False, one(pm.Cauchy, 0.0, 1.0), stats.cauchy()),
    ]:
        yield name, healthy, model, nuts(model, 0.95), [("x", law)]
    model = one(pm.Dirichlet, [1.0, 2.0, 5.0])
    yield (
        "simplex",
        True,
        model,
        nuts(model, 0.95),
        [(model["x"][0], stats.beta(1, 7)), (model["x"][2], stats.beta(5, 3))],
    )
    laws = school_laws()
    for centred in (False, True):
        model = models.eight_schools(centred)
        parts = [("mu", laws["mu"]), ("tau", laws["tau"]), (model["theta"][0], laws["theta[A]"])]
        yield (
            f"eight schools, {'' if centred else 'non-'}centred",
            not centred,
            model,
            nuts(model, 0.8 if centred else 0.99),
            parts,
        )
    for name, (model, laws) in {
        "random walk": solved.random_walk(),
        "four groups": solved.few_groups(),
    }.items():
        parts = [("s", laws.scale), (model["x"][0], laws.first)]
        yield name, True, model, nuts(model, 0.99 if name == "four groups" else 0.8), parts
    with pm.Model() as model:
        pm.Normal("x", 0.0, pm.math.exp(pm.Normal("v", 0.0, 3.0) / 2), shape=9)
    yield "funnel", False, model, nuts(model), [("v", stats.norm(0, 3))]
    model = one(pm.Gamma, 3.0, 1.0)
    step = ps.MetropolisHastings("x", proposal=lambda x: pm.Normal.dist(x, 12.0), model=model)
    yield "sticky Metropolis", True, model, stepped(step, (), np.exp), [("x", stats.gamma(3))]
    model = one(pm.HalfNormal, 1.0, default_transform=None)
    yield (
        "a bound with no transform",
        False,
        model,
        stepped(ps.LognormalMetropolis(model=model), ()),
        [("x", stats.halfnorm())],
    )
    model = models.poisson_binomial(10)
    law = stats.rv_discrete(values=(np.arange(11), models.poisson_binomial_law(10)))
    yield (
        "weighted no-hold chain",
        True,
        model,
        stepped(ps.NoHoldMetropolis(weighted=True, model=model), (10,)),
        [(model["x"].sum(), law)],
    )
    old, model = one(pm.Beta, 7.0, 15.0), one(pm.Beta, 11.0, 17.0)
    base = nuts(old)

    def reweighted(seed, target=model):
        return ps.reweight(base(seed), model=old, target=target)

    yield "reweighted to another prior", True, model, reweighted, [("x", stats.beta(11, 17))]
    model, w = models.ising(4, 0.3), np.array(sorted({*STATES, *(-k for k in STATES)}))
    weights = np.array([STATES[abs(k)] for k in w]) * np.exp(0.3 * w)
    yield (
        "Ising 4×4",
        True,
        model,
        stepped(ps.SingleSiteFlip(model=model), (4, 4)),
        [(model.energy, stats.rv_discrete(values=(w, weights / weights.sum())))],
    )
    yield "mixed variables", True, *mixed()
    yield from discrete_cases()
    for shift in (1.0, 1.5, 2.0):
        yield f"weights that shift a normal by {shift:g} sd", shift == 1, *shifted(shift)


def discrete_cases():
    case = solved.ThreeClasses()
    # The least sure label, and the least sure of those with a class that few runs show.
    doubt = 1 - case.classes.max(axis=1)
    chosen = dict.fromkeys([doubt.argmax(), (doubt * (case.classes.min(axis=1) < 1e-4)).argmax()])
    labels = [(case.model["z"][k], solved.law_of(range(3), case.classes[k])) for k in chosen]
    yield "three-class mixture", True, case.model, case.draws, [("s", case.scale), *labels]
    case = solved.HiddenMarkov()
    x, draw = case.model["x"], stepped(ps.SingleSiteFlip(model=case.model), (10,))
    parts = [(x[3], case.states[:, 3]), (x.sum(), case.states.sum(axis=1))]
    parts = [(statistic, solved.law_of(values, case.law)) for statistic, values in parts]
    yield "hidden Markov", True, case.model, draw, parts
    case = solved.CaptureRecapture()
    yield "capture-recapture", True, case.model, case.draws, [("n", case.size), ("p", case.chance)]
    case = solved.AugmentedCaptures()
    parts = [("n", case.size), ("p", case.chance)]
    yield "the same, by augmentation", True, case.model, case.draws, parts


def shifted(shift):
    model = one(pm.Normal, shift, 1.0)

    def draw(seed):
        x = np.random.default_rng(seed).normal(size=(4, 1000))
        return {"posterior": {"x": x}, "sample_stats": {"log_weight": shift * x}}

    return model, draw, [("x", stats.norm(shift))]


def real_chains(runs=RUNS):
    def rows():
        for title, healthy, model, draw, parts in cases():
            statistics = [statistic for statistic, _ in parts]
            truth = np.ravel([[law.mean(), law.std(), *law.ppf(CHANCES)] for _, law in parts])
            z, warned = [], 0
            for trace in map(draw, range(runs)):
                found, warning = told(ps.summary, trace, statistics, model=model, progressbar=False)
                warned += bool(warning)
                if not warning:
                    estimate = found[["mean", "sd", "eti_lb", "eti_ub"]].values.ravel()
                    mcse = found[["mcse_mean", "mcse_sd", "mcse_lb", "mcse_ub"]].values.ravel()
                    z.extend(Rows(title, None, estimate, mcse, None, truth, "").z)
            scores = [f"{np.mean(np.array(z) <= 1.96):.0%}", f"{max(z):.1f}"] if z else ["–", "–"]
            yield title if healthy else f"{title} (hard)", *scores, warned

    return table(["model", "covered", "largest z", "runs warned"], rows())


def _scores(calls):
    quiet = [call for call in calls if not call.warning]
    z = np.concatenate([call.z for call in quiet])
    gain = np.median(np.concatenate([call.gain for call in quiet]))
    warned = 1 - len(quiet) / len(calls)
    return z.size, f"{(z <= 1.96).mean():.1%}", f"{z.max():.1f}", gain, f"{warned:.1%}"


def random_models(count=RANDOM_MODELS):
    def calls(moves):
        return [rows for seed in range(count) for rows in RandomModel(seed).rows(moves)]

    def rows():
        summed = calls(None)
        for name in dict.fromkeys(call.estimator for call in summed):
            yield name, *_scores([call for call in summed if call.estimator == name])
        yield "all", *_scores(summed)
        yield 'all, with `moves="flip"`', *_scores(calls("flip"))

    return table(
        ["estimator", "rows", "covered", "largest z", "median gain", "calls warned"], rows()
    )


def hard_models(seeds=range(1000, 1500)):
    """Each seed draws one family. No threshold was tuned on these seeds."""

    def rows():
        for k, family in enumerate(FAMILIES):
            runs = [rows_of(family, seed) for seed in seeds[k :: len(FAMILIES)]]
            z = np.concatenate([rows.z for run in runs for rows in run if not rows.warning])
            warned = np.mean([any(rows.warning for rows in run) for run in runs])
            shares = f"{(z <= 1.96).mean():.1%}", f"{z.max():.1f}", f"{warned:.0%}"
            yield family.__name__.replace("_", " "), len(runs), z.size, *shares

    return table(["family", "runs", "rows", "covered", "largest z", "runs warned"], rows())
