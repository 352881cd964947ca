"""Gaussian effects: the integral, the laws and the draws, against dense linear algebra."""

import pickle
from fractions import Fraction

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.stats

import pymc_stein as ps
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program import Program
from pymc_stein.marginal.block import Folds, Given
from pymc_stein.marginal.gaussian.effects import leaving_out
from pymc_stein.marginal.plan import plan_of
from tests import mixed_models

RNG = np.random.default_rng(0)
N = 24
X = RNG.normal(size=(N, 40))
Y = RNG.normal(size=N)
GROUP = RNG.integers(0, 5, N)  # Of six, so one is empty.
OTHER = RNG.integers(0, 20, N)
TWO = np.array(2.0)  # PyMC 5 would take the log of a plain 2.0 in single precision.


def block_of(model):
    [block] = plan_of(model).blocks
    return block


def log_marginal(model, **point):
    """Return the block's log marginal at a point, and its gradient."""
    block = block_of(model)
    inputs = [plan_of(model).terms.inputs[model[name]] for name in block.reads]
    layout = Layout({var: point[var.name] for var in inputs})
    found = Program(layout, [block.log_marginal()], inputs)(layout.example[None])[0]
    return found[0], found[1:]


def walk_covariance(first, step):
    return first**2 + step**2 * np.minimum.outer(np.arange(N), np.arange(N))


# Each gives the mean of y in the model, and from the scales s: the mean and covariance of that.


def centred(s):
    return pm.Normal("u", pm.Normal("m", 1.0, TWO), s[0], shape=6)[GROUP], lambda s: (
        1.0,
        4 + s[0] ** 2 * np.equal.outer(GROUP, GROUP),
    )


def crossed(s):
    u = s[0] * pm.Normal("z", shape=6)
    mean = u[GROUP] + pm.Normal("w", 0.0, tau=s[1] ** -2, shape=20)[OTHER] * X[:, 0]
    same = np.equal.outer(OTHER, OTHER) * np.outer(X[:, 0], X[:, 0])
    return mean, lambda s: (0.0, s[0] ** 2 * np.equal.outer(GROUP, GROUP) + s[1] ** 2 * same)


def more_effects_than_rows(s):
    return X @ pm.Normal("b", s[1], s[0], shape=40), lambda s: (
        s[1] * X.sum(1),
        s[0] ** 2 * X @ X.T,
    )


def design_that_moves(s):
    mean = pt.tanh(s[0] * X) @ pm.Normal("b", shape=40) + s[1] * X[:, 0]
    return mean, lambda s: (s[1] * X[:, 0], np.tanh(s[0] * X) @ np.tanh(s[0] * X).T)


def _slopes(s):
    factor = np.array([[s[0], 0.0], [0.5, s[1]]])
    return 0.0, np.equal.outer(GROUP, GROUP) * (X[:, :2] @ factor @ factor.T @ X[:, :2].T)


def correlated(s):
    factor = pt.stack([pt.stack([s[0], 0.0]), pt.stack([0.5, s[1]])])
    return (pm.MvNormal("u", 0.0, chol=factor, shape=(6, 2))[GROUP] * X[:, :2]).sum(1), _slopes


def by_precision(s):
    factor = pt.stack([pt.stack([s[0], 0.0]), pt.stack([0.5, s[1]])])
    u = pm.MvNormal("u", np.zeros(2), tau=pt.linalg.inv(factor @ factor.T), shape=(6, 2))
    return (u[GROUP] * X[:, :2]).sum(1), _slopes


def zero_sum(s):
    u = pm.ZeroSumNormal("u", s[0], shape=20)
    table = pm.ZeroSumNormal("table", s[1], shape=(6, 20), n_zerosum_axes=2)
    across = np.equal.outer(OTHER, OTHER) - 1 / 20
    both = across * (np.equal.outer(GROUP, GROUP) - 1 / 6)
    return u[OTHER] + table[GROUP, OTHER], lambda s: (0.0, s[0] ** 2 * across + s[1] ** 2 * both)


def walk(s):
    level = pm.GaussianRandomWalk("u", s[1], s[0], init_dist=pm.Normal.dist(0, TWO), shape=N)
    return level, lambda s: (s[1] * np.arange(N), walk_covariance(2.0, s[0]))


def summed_steps(s):
    steps = pt.concatenate(
        [pm.Normal("first", 0, TWO)[None], s[1] + s[0] * pm.Normal("z", shape=N - 1)]
    )
    return steps.cumsum(), lambda s: (s[1] * np.arange(N), walk_covariance(2.0, s[0]))


def trend(s):
    slope = s[0] * pm.Normal("z", shape=N).cumsum()
    steps = pt.set_subtensor((slope + pm.Normal("e", 0, s[1], shape=N))[:3], 0.0)
    sums = np.tri(N)
    late = sums * (np.arange(N) >= 3)
    return steps.cumsum(), lambda s: (
        0.0,
        late @ (s[0] ** 2 * sums @ sums.T + s[1] ** 2 * np.eye(N)) @ late.T,
    )


def autoregression(s):
    level = pm.AR("u", s[1:2] / 2, s[0], init_dist=pm.Normal.dist(0, s[0]), ar_order=1, shape=N)

    def law(s):
        weights = np.tril((s[1] / 2) ** np.abs(np.subtract.outer(np.arange(N), np.arange(N))))
        return 0.0, s[0] ** 2 * weights @ weights.T

    return level, law


def switched_off(s):
    """A step that may be zero cannot be divided by."""
    mean = (pt.maximum(s[0] - 1, 0) * pm.Normal("z", shape=N)).cumsum()
    return mean, lambda s: (0.0, max(s[0] - 1, 0) ** 2 * np.tri(N) @ np.tri(N).T)


def fading(s):
    """Nor can one that a smooth function makes zero, or all but zero."""

    def scales(s):
        return np.exp(-s[0] * np.arange(N) ** 2.0) + np.where(np.arange(N) % 7, 0.0, 0.5) ** s[1]

    mean = (scales(s) * pm.Normal("z", shape=N)).cumsum()
    return mean, lambda s: (0.0, np.tri(N) * scales(s) ** 2 @ np.tri(N).T)


FORMS = [centred, crossed, more_effects_than_rows, design_that_moves, correlated, by_precision]
FORMS += [zero_sum, walk, summed_steps, trend, autoregression, switched_off, fading]
ERRORS = RNG.uniform(0.5, 1.5, N)
SCALES = np.array([0.7, 1.3, 0.4])


def built(form, errors=1.0):
    with pm.Model() as model:
        s = pm.HalfNormal("s", shape=3)
        mean, law = form(s)
        pm.Normal("y", pm.Deterministic("mean", mean), s[2] * errors, observed=Y)
    return model, law


@pytest.mark.parametrize("form", FORMS)
def test_the_integral_and_the_laws_are_the_dense_normals(form):
    errors = ERRORS if FORMS.index(form) % 2 else np.ones(N)
    model, law = built(form, errors)
    block = block_of(model)
    assert block.reads == ["s"]

    def dense(s):
        centre, covariance = law(s)
        noise = np.diag((s[2] * errors) ** 2)
        return scipy.stats.multivariate_normal(centre + np.zeros(N), covariance + noise)

    value, gradient = log_marginal(model, s=SCALES)
    assert value == pytest.approx(dense(SCALES).logpdf(Y), abs=1e-9)
    ends = [[dense(SCALES + h * step).logpdf(Y) for step in np.eye(3)] for h in (1e-5, -1e-5)]
    np.testing.assert_allclose(gradient, np.subtract(*ends) / 2e-5, rtol=1e-6, atol=1e-6)

    centre, covariance = law(SCALES)
    gain = np.linalg.solve(dense(SCALES).cov, covariance).T
    mean = centre + gain @ (Y - centre)
    variance = np.diag(covariance - gain @ covariance)
    given = Given({"s": SCALES[None]}, 1)
    moments = block.conditional(model["mean"], None).moments(given, mean)
    np.testing.assert_allclose(moments[0], [np.zeros(N), variance], atol=1e-9)

    drawn = ps.recover({"s": np.broadcast_to(SCALES, (1, 4000, 3))}, model=model, random_seed=1)
    z = (drawn.posterior["mean"].values[0] - mean) / np.sqrt(variance + 1e-20)
    assert np.abs(z.mean(axis=0)).max() < 4.5 / np.sqrt(4000)
    assert np.abs(z.var(axis=0) - (variance > 1e-20)).max() < 4.5 * np.sqrt(2 / 4000)

    for labels in (np.arange(N), GROUP, np.arange(N) % 2):
        found = block.leave_out(Folds({model["y"]: labels}, N))(given)[0]
        np.testing.assert_allclose(found, left_out(dense(SCALES), labels), atol=1e-9)


def left_out(law, labels):
    kept = [labels != k for k in range(N)]
    rest = [
        scipy.stats.multivariate_normal(law.mean[k], law.cov[k][:, k]).logpdf(Y[k]) for k in kept
    ]
    return law.logpdf(Y) - rest


def test_groups_that_read_too_many_effects_are_left_out_by_refitting(monkeypatch):
    def too_dear(*_):
        raise leaving_out.TooDear

    monkeypatch.setattr(leaving_out.LeftOut, "_prepare_groups", too_dear)
    model, law = built(crossed)
    found = block_of(model).leave_out(Folds({model["y"]: GROUP}, N))(Given({"s": SCALES[None]}, 1))
    dense = scipy.stats.multivariate_normal(np.zeros(N), law(SCALES)[1] + 0.16 * np.eye(N))
    np.testing.assert_allclose(found[0], left_out(dense, GROUP), atol=1e-9)


def exact_log_density(design, scales, noise):
    """The dense normal's, in rational arithmetic, since doubles cannot factor its covariance."""
    rational = np.vectorize(Fraction, otypes=[object])
    scaled = rational(design) * rational(scales)
    rows = np.column_stack([scaled @ scaled.T, rational(Y[: len(design)])])
    rows[np.diag_indices(len(design))] += Fraction(noise) ** 2
    total = 0.0
    for k, row in enumerate(rows):
        total += np.log(2 * np.pi * float(row[k])) + float(row[-1] ** 2 / row[k])
        rows[k + 1 :] -= np.outer(rows[k + 1 :, k] / row[k], row)
    return -total / 2


@pytest.mark.parametrize("columns", [2, 14])
@pytest.mark.parametrize("is_centred", [True, False])
def test_scales_of_a_million_and_a_millionth_keep_nine_digits(columns, is_centred):
    design = np.column_stack([np.ones(10), X[:10, 1:columns], np.eye(6)[GROUP[:10]], np.tri(10)])
    with pm.Model() as model:
        s = pm.HalfNormal("s", shape=4)
        b, u, z = (
            pm.Normal(name, 0, s[k], shape=n) if is_centred else s[k] * pm.Normal(name, shape=n)
            for k, (name, n) in enumerate({"b": columns, "u": 6, "z": 10}.items())
        )
        pm.Normal("y", design[:, :columns] @ b + u[GROUP[:10]] + z.cumsum(), s[3], observed=Y[:10])
    for s in 10.0 ** np.random.default_rng(1).choice([-6, 0, 6], (12, 4)):
        exact = exact_log_density(design, np.repeat(s[:3], [columns, 6, 10]), s[3])
        assert log_marginal(model, s=s)[0] == pytest.approx(exact, rel=1e-9)


NEAR_MISSES = {
    "y reads it, and is not normal": [
        lambda u: pm.StudentT("y", 4, mu=u[GROUP], observed=Y),
        lambda u: pm.TruncatedNormal("y", u[GROUP], lower=-9, observed=Y),
        lambda u: pm.Censored("y", pm.Normal.dist(u[GROUP]), None, 9, observed=Y),
    ],
    "it enters a scale, or a mean that is not linear in it": [
        lambda u: pm.Normal("y", u[GROUP], pt.exp(u[0]), observed=Y),
        lambda u: pm.Normal("y", u[GROUP] + 1e-9 * u[GROUP] ** 2, observed=Y),
        lambda u: pm.Normal("y", pt.maximum(u[GROUP], -50), observed=Y),
        lambda u: pm.Normal("y", pt.switch(u[0] > 50, 0, u[GROUP]), observed=Y),
        lambda u: [
            pm.Normal(k, f(u)[GROUP], observed=Y) for k, f in {"y": pt.neg, "w": pt.sin}.items()
        ],
        lambda u: pm.Normal("y", pt.sort(u)[GROUP], observed=Y),
    ],
    "it multiplies u": [lambda u: pm.Normal("y", u[GROUP] * u[0], observed=Y)],
    "the potential p reads it": [
        lambda u: [pm.Normal("y", u[GROUP], observed=Y), pm.Potential("p", -(u.sum() ** 4))]
    ],
    "y also reads k, which is discrete": [
        lambda u: pm.Normal("y", u[GROUP] + pm.Poisson("k", 1.0), observed=Y)
    ],
}


@pytest.mark.parametrize(
    ("reason", "observe"), [(why, own) for why, cases in NEAR_MISSES.items() for own in cases]
)
def test_near_misses_are_declined(reason, observe):
    with pm.Model() as model:
        observe(u := pm.Normal("u", shape=6))
        pm.Normal("apart", pm.Normal("m"), observed=0.3)
    plan = plan_of(model)
    assert u not in plan.variables and model["m"] in plan.variables
    assert plan.reasons[u] == reason
    with pytest.raises(ValueError, match=f"'u' .* cannot be integrated out: {reason}"):
        ps.marginalize("u", model=model)


def test_a_variable_that_is_not_normal_is_refused():
    with pm.Model(), pytest.raises(ValueError, match=r"'z' is continuous.*prior is not normal"):
        pm.Normal("y", pm.Gamma("z", 2.0, 1.0), observed=0.0)
        ps.marginalize("z")


def test_a_walk_of_other_steps_and_an_ordered_normal_are_declined():
    with pm.Model() as model:
        steps = {"init_dist": pm.Normal.dist(), "innovation_dist": pm.StudentT.dist(4)}
        u = pm.RandomWalk("u", **steps, shape=N)
        w = pm.Normal("w", [0.0, 1.0], transform=pm.distributions.transforms.ordered)
        b = pm.Normal("b")
        pm.Normal("y", u + w[GROUP % 2] + b * pm.Normal("x", shape=N), observed=Y)
    assert block_of(model).variables == [model["x"]]
    assert "not integrated out: it multiplies x" in ps.explain(model)


def test_a_factor_that_is_too_dear_is_declined():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        u, w = (pm.Normal(name, shape=2000)[rng.integers(0, 2000, 20_000)] for name in "uw")
        pm.Normal("y", u + w, observed=rng.normal(size=20_000))
    assert "would cost too much to factor" in plan_of(model).reasons[model["u"]]


def _zero_sum_groups(count):
    with pm.Model() as model:
        u = pm.Normal("m") + pm.ZeroSumNormal("u", pm.HalfNormal("s"), shape=count)
        pm.Normal("y", u, observed=np.sin(np.arange(count)))
    return model


@pytest.mark.parametrize(
    "build", [mixed_models.groups, mixed_models.nile, mixed_models.summed_steps, _zero_sum_groups]
)
def test_the_work_is_linear(build):
    small, large = (block_of(build(size)).system().solver.work for size in (200, 2000))
    assert large < 11 * small


def test_the_work_does_not_grow_with_rows_of_one_noise():
    few, many = (block_of(mixed_models.groups(10, n)).system().solver.work for n in (10, 1000))
    assert many == few


def test_a_copy_in_another_process_builds_itself_again():
    model, _ = built(summed_steps)
    law = block_of(model).conditional(model["mean"], None)
    given = Given({"s": SCALES[None]}, 1)
    copy = pickle.loads(cloudpickle.dumps(law))
    np.testing.assert_array_equal(copy.moments(given, np.zeros(N)), law.moments(given, np.zeros(N)))
