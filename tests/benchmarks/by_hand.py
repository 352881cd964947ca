"""Some of the models as an expert would sum them out."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from tests import mixed_models, textbook


def mixture(n=2000):
    with pm.Model() as model:
        w, mu, sigma = textbook.mixture_priors()
        pm.NormalMixture("y", w, mu, sigma, observed=textbook.mixture_data(n))
    return model


def occupancy(n=1000):
    forest, wind, y = textbook.occupancy_data(n)
    with pm.Model() as model:
        psi, p = textbook.occupancy_priors(forest, wind)
        present = pt.log(psi) + pt.switch(y, pt.log(p), pt.log1p(-p)).sum(axis=1)
        either = pt.logaddexp(present, pt.log1p(-psi))
        pm.Potential("y", pt.switch(y.any(axis=1), present, either).sum())
    return model


def hidden_markov(n=1000):
    y = textbook.hidden_markov_data(n)
    with pm.Model() as model:
        transition, mu, sigma = textbook.hidden_markov_priors()
        emitted = pm.logp(pm.Normal.dist(mu, sigma), y[:, None])
        forward = pytensor.scan(
            lambda now, before, log_t: now + pt.logsumexp(before[:, None] + log_t, axis=0),
            sequences=[emitted[1:]],
            outputs_info=[np.log(0.5) + emitted[0]],
            non_sequences=[pt.log(transition)],
            return_updates=False,
        )
        pm.Potential("y", pt.logsumexp(forward[-1]))
    return model


def zero_inflation(n=500):
    x, y = textbook.zero_inflation_data(n)
    with pm.Model() as model:
        psi, beta = pm.Beta("psi", 1, 1), pm.Normal("beta", 0, 2, shape=2)
        pm.ZeroInflatedPoisson("y", psi, pm.math.exp(beta[0] + beta[1] * x), observed=y)
    return model


def capture_recapture(n=400):
    y = observed(textbook.capture_recapture(n))
    with pm.Model() as model:
        omega, p = pm.Uniform("omega", 0, 1), pm.Uniform("p", 0, 1)
        pm.ZeroInflatedBinomial("y", omega, 5, p, observed=y)
    return model


def change_point(n=111):
    y = observed(textbook.change_point(n))
    with pm.Model() as model:
        rates = pm.Exponential("early", 1), pm.Exponential("late", 1)
        early, late = (pm.logp(pm.Poisson.dist(rate), y) for rate in rates)
        pm.Potential("y", late.sum() + pt.logsumexp(pt.cumsum(early - late)))
    return model


def sleep_study():
    """With its own line integrated out, each subject's ten days are one multivariate normal."""
    y = mixed_models.sleep_study().arrays["y"].reshape(18, 10)
    design = np.column_stack([np.ones(10), np.arange(10)])
    with pm.Model() as model:
        beta = pm.Normal("beta", [250.0, 0.0], [100.0, 50.0])
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2.0, sd_dist=pm.HalfNormal.dist(50.0))
        lines = design @ chol
        covariance = lines @ lines.T + pm.HalfNormal("sigma", 50.0) ** 2 * np.eye(10)
        pm.MvNormal("y", design @ beta, covariance, observed=y)
    return model


def observed(model, name="y"):
    return model.rvs_to_values[model[name]].data
