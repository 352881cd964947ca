"""A kind of block that the package does not have needs only its entry in ``FINDERS``."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_stein as ps
from pymc_stein.graph.ops import op_name
from pymc_stein.graph.rewriting import substitute
from pymc_stein.marginal import plan
from pymc_stein.marginal.block import Block, Conditional, Need
from pymc_stein.model.log_density import natural_function
from tests.exact import assert_covers


class BetaBlock(Block):
    """A vector of Beta chances, whose only child is an observed Binomial."""

    def __init__(self, terms, chance, child):
        model = terms.model
        self.variables = [chance]
        self.terms = terms.affected_by([chance])
        parents = terms.parents(chance)
        self.reads = [rv.name for rv in parents]
        self.prior = a, b = chance.owner.op.dist_params(chance.owner)
        trials, seen = child.owner.op.dist_params(child.owner)[0], model.rvs_to_values[child]
        self.posterior = a + seen, b + trials - seen
        self.inputs = terms.inputs
        example = {rv.name: terms.point[terms.inputs[rv]] for rv in parents}
        self.function = natural_function(model, self.posterior, example)
        self.size = seen.data.size

    def describe(self):
        return "integrated", "conjugate to its Binomial"

    def log_marginal(self):
        ratio = pt.special.betaln(*self.posterior) - pt.special.betaln(*self.prior)
        return substitute([ratio.sum()], self.inputs)[0]

    def parameters(self, given):
        return self.function.arrays(given.rows(self.function.layout))

    def draw(self, given, rng):
        return {self.variables[0].name: rng.beta(*self.parameters(given))}

    def conditional(self, statistic, draws):
        return BetaLaw(self) if statistic is self.variables[0] else None


class BetaLaw(Conditional):
    provides = frozenset({Need.MOMENTS, Need.PROBABILITIES})

    def __init__(self, block):
        self.parameters = block.parameters
        self.size = block.size

    def moments(self, given, centre):
        mean, variance = stats.beta.stats(*self.parameters(given))
        return np.stack([mean - centre, variance + (mean - centre) ** 2], axis=1)

    def below(self, given, at):
        a, b = self.parameters(given)
        return special.betainc(a[:, None], b[:, None], np.clip(at, 0, 1))


def find_betas(terms, widenings):
    for chance in terms.model.free_RVs:
        if op_name(chance) == "BetaRV":
            children = [owner for owner in terms.affected_by([chance]) if owner is not chance]
            if len(children) == 1 and op_name(child := children[0]) == "BinomialRV":
                conjugate = child.owner.op.dist_params(child.owner)[1] is chance
                if conjugate and child in terms.model.observed_RVs:
                    yield BetaBlock(terms, chance, child)


SEEN, TRIALS = np.array([1, 4, 6, 2, 9]), 12


def exact_laws():
    """Return the weights of a grid in the log of k, and the Beta laws along it."""
    logs = np.linspace(-4, 6, 2001)
    k = np.exp(logs)[:, None]
    fit = special.betaln(k + SEEN, 2 * k + TRIALS - SEEN) - special.betaln(k, 2 * k)
    weights = special.softmax(fit.sum(axis=1) + stats.norm.logpdf(logs, 0.5, 0.5))
    return k[:, 0], weights, stats.beta(k + SEEN, 2 * k + TRIALS - SEEN)


@pytest.fixture
def model(monkeypatch):
    monkeypatch.setattr(plan, "FINDERS", [*plan.FINDERS, find_betas])
    with pm.Model() as model:
        k = pm.LogNormal("k", 0.5, 0.5)
        p = pm.Beta("p", k, 2 * k, shape=5)
        pm.Binomial("y", TRIALS, p, observed=SEEN)
        pm.Deterministic("odds", p / (1 - p))
    return model


def test_sample_explain_recover_and_summary_serve_it(model):
    k, weights, laws = exact_laws()
    assert "p  integrated  conjugate to its Binomial" in ps.explain(model)
    trace = ps.sample(model=model, chains=4, cores=1, random_seed=1, progressbar=False)
    assert trace["posterior"].attrs["summed"] == "p" and "odds" in trace["posterior"]

    table = ps.summary(trace, ["k", "p"], model=model)
    assert_covers(table, np.append(weights @ k, weights @ laws.mean()), "mean", "mcse_mean")
    assert (table["gain_mean"] > 1000).all() and (table["gain_eti"].iloc[1:] > 100).all()
    chances = weights @ laws.cdf(table["eti_lb"].to_numpy()[1:])
    np.testing.assert_allclose(chances, 0.055, atol=1e-3)

    again = ps.recover({"k": trace["posterior"]["k"].values}, model=model, random_seed=2)
    assert_covers(ps.average(again, "p"), weights @ laws.mean())
    assert [rv.name for rv in ps.marginalize("p", model=model).free_RVs] == ["k"]
