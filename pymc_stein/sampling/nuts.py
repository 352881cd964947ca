"""NUTS for a model with no discrete variable: nutpie's where it can serve, and otherwise PyMC's."""

from importlib.util import find_spec
from typing import Any

import pymc as pm
from pymc import Model

from pymc_stein.model.memory import remembered_for
from pymc_stein.sampling.by_nutpie import sample_by_nutpie
from pymc_stein.sampling.by_pymc import sample_by_pymc
from pymc_stein.sampling.interrupts import equal_lengths
from pymc_stein.sampling.keywords import Options, Place, placed
from pymc_stein.sampling.programs import Start, density_program, is_for_nuts, is_plain, recorded


def has_nutpie() -> bool:
    """Tell whether nutpie is installed."""
    return find_spec("nutpie") is not None


def sample_continuous(draws: int, model: Model, start: Start, options: Options) -> Any:
    """Sample a model with no discrete variable, and compile nothing if the keywords allow that."""
    start_for_each_chain = isinstance(options.get("initvals"), list)  # nutpie takes only one.
    if not has_nutpie() or placed(options, Place.PYMC_NUTS) or start_for_each_chain:
        options = {"nuts_sampler": "pymc"} | options
    if options.get("nuts_sampler") == "pymc":
        return sample_by_pymc(draws, model, start, options)
    if _nutpie_serves(options) and is_for_nuts(model):
        density = remembered_for(model, "sampled density", lambda: density_program(model, start))
        outputs = recorded(model, options.get("var_names"))
        if density is not None and is_plain(outputs):
            return sample_by_nutpie(draws, model, density, outputs, options)
    return equal_lengths(pm.sample(draws, model=model, **options))


def _nutpie_serves(options: Options) -> bool:
    return (
        options.get("nuts_sampler", "nutpie") == "nutpie"
        and not placed(options, Place.PM_SAMPLE, Place.PYMC_NUTS)
        and not isinstance(options.get("initvals"), list)
        and not isinstance(options.get("progressbar"), str)  # It has one form of bar.
    )
