"""NUTS for a model with no discrete variable: nutpie's where it can serve, and otherwise PyMC's."""

from importlib.util import find_spec
from typing import Any

import pymc as pm
from pymc import Model

from pymc_stein.marginal.marginal_model import shared_model
from pymc_stein.marginal.plan import Plan
from pymc_stein.sampling.by_nutpie import sample_by_nutpie
from pymc_stein.sampling.by_pymc import sample_by_pymc
from pymc_stein.sampling.interrupts import equal_lengths
from pymc_stein.sampling.keywords import Options, Place, placed
from pymc_stein.sampling.programs import Start, programs_of
from pymc_stein.sampling.strategy import Strategy


def has_nutpie() -> bool:
    """Tell whether nutpie is installed."""
    return find_spec("nutpie") is not None


def summed_model(plan: Plan, strategy: Strategy, options: Options) -> Model:
    """Return the model that the sums leave, with a graph of their gradient only if it is needed."""
    if _nutpie_serves(options) and set(plan.terms.discrete) <= set(strategy.marginalised):
        model = shared_model(plan.terms, strategy.blocks, "by programs")
        if programs_of(model, plan.terms.start) is not None:
            return model
    return shared_model(plan.terms, strategy.blocks, "built in")


def sample_continuous(draws: int, model: Model, start: Start, options: Options) -> Any:
    """Sample a model with no discrete variable, and compile nothing if the keywords allow that."""
    if _nutpie_serves(options) and (programs := programs_of(model, start)):
        return sample_by_nutpie(draws, model, programs, options)
    if _needs_pymcs_nuts(options):
        options = {"nuts_sampler": "pymc"} | options
    if options.get("nuts_sampler") == "pymc":
        return sample_by_pymc(draws, model, start, options)
    return equal_lengths(pm.sample(draws, model=model, **options))


def _needs_pymcs_nuts(options: Options) -> bool:
    start_for_each_chain = isinstance(options.get("initvals"), list)
    return not has_nutpie() or bool(placed(options, Place.PYMC_NUTS)) or start_for_each_chain


def _nutpie_serves(options: Options) -> bool:
    return (
        options.get("nuts_sampler", "nutpie") == "nutpie"
        and not _needs_pymcs_nuts(options)
        and not placed(options, Place.PM_SAMPLE)
        and not isinstance(options.get("progressbar"), str)  # It has one form of bar.
    )
