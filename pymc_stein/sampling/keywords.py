"""The keywords of ``pm.sample``: checked, put in one form, and placed with what honours them."""

import inspect
import numbers
import warnings
from collections.abc import Mapping
from enum import Enum, auto
from typing import Any

import pymc as pm
from pymc import Model
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.hmc.base_hmc import BaseHMC

from pymc_stein.messages import listing, positive_integer
from pymc_stein.pymc_internals import cpu_count

Options = dict[str, Any]


class Place(Enum):
    """What it takes to honour a keyword."""

    ANY_SAMPLER = auto()
    """Every way of sampling honours it, our own call of nutpie included."""
    COMPLETION = auto()
    """It shapes the trace, so it waits until the summed variables are back."""
    PM_SAMPLE = auto()
    """``pm.sample`` must make the call, with the NUTS of its choice."""
    PYMC_NUTS = auto()
    """Only PyMC's own NUTS honours it."""
    WHOLE_MODEL = auto()
    """It sees or moves the variables as they are sampled, so nothing can be summed."""


_NUTS_ARGUMENTS = {
    name
    for step in (BaseHMC, pm.NUTS)
    for name, parameter in inspect.signature(step.__init__).parameters.items()
    if parameter.default is not parameter.empty
}

# A dotted name is a key of a keyword that takes a dict.
_NAMES = {
    Place.PYMC_NUTS: (
        *("init", "n_init", "jitter_max_retries", "keep_warning_stat"),
        *("idata_kwargs.include_transformed", "idata_kwargs.save_warmup"),
        *(f"nuts.{name}" for name in _NUTS_ARGUMENTS - {"target_accept", "max_treedepth"}),
    ),
    Place.ANY_SAMPLER: (
        *("tune", "chains", "cores", "random_seed", "initvals", "discard_tuned_samples"),
        *("progressbar", "quiet", "nuts_sampler", "nuts.target_accept", "nuts.max_treedepth"),
        "mp_ctx",  # It has no effect on threads, in pm.sample either.
    ),
    Place.COMPLETION: (
        *("var_names", "compute_convergence_checks", "idata_kwargs.coords", "idata_kwargs.dims"),
        *("idata_kwargs.log_likelihood", "idata_kwargs.log_prior"),
    ),
    Place.PM_SAMPLE: (
        *("backend", "compile_kwargs", "blas_cores", "nuts_sampler_kwargs", "progressbar_theme"),
    ),
    Place.WHOLE_MODEL: (
        *("step", "trace", "callback", "return_inferencedata"),
        *("idata_kwargs.prior", "idata_kwargs.posterior_predictive", "idata_kwargs.sample_dims"),
        "idata_kwargs.model",
    ),
}
PLACES = {name: place for place, names in _NAMES.items() for name in names}

_NESTED = ("nuts", "idata_kwargs")
_SAMPLERS = ("pymc", "nutpie", "numpyro", "blackjax")
_PARAMETERS = inspect.signature(pm.sample).parameters
_RENAMED = {"start": "initvals"} if pm.__version__[0] == "5" else {"nuts_sampler_kwargs": "nuts"}


def read_keywords(model: Model, draws: int, keywords: Mapping[str, Any]) -> Options:
    """Return the keywords that ask for something, as ``pm.sample`` takes them. Refuse bad ones.

    The settings of NUTS are gathered in ``nuts``. The caller's dicts are left as they are.
    """
    options = {key: value for key, value in keywords.items() if not _is_default(key, value)}
    for old, new in _RENAMED.items():
        if old in options:
            warnings.warn(f"PyMC has renamed {old} to {new}.", FutureWarning, stacklevel=3)
            _put(options, new, options.pop(old))
    for key in set(_NESTED) & set(options):
        if not isinstance(options[key], Mapping):
            raise TypeError(f"{key} must be a dict, not {options[key]!r}.")
        options[key] = dict(options[key])
    for key in _NUTS_ARGUMENTS & set(options):
        _put(options.setdefault("nuts", {}), key, options.pop(key))
    if unknown := [name for name in _flat_names(options) if _place(name) is None]:
        raise TypeError(f"sample got unexpected keywords: {listing(sorted(unknown))}.")
    if "backend" in options:  # The steps that we make take it in this form only.
        options["compile_kwargs"] = pm.pytensorf.resolve_backend_compile_kwargs(
            options.pop("backend"), options.get("compile_kwargs")
        )
    _check_values(options | {"draws": draws})
    if "var_names" in options:
        options["var_names"] = _var_names(model, options["var_names"])
    if "initvals" in options:
        options["initvals"] = _initvals(model, options["initvals"], chains_and_cores(options)[0])
    return options


def placed(options: Options, *places: Place) -> list[str]:
    """Return the names of the keywords given that have one of some places."""
    return [name for name in _flat_names(options) if _place(name) in places]


def without(options: Options, place: Place) -> Options:
    """Return the keywords that have any other place."""
    result = {key: value for key, value in options.items() if PLACES.get(key) is not place}
    for key in set(_NESTED) & set(options):
        inner = result.pop(key)
        if kept := {k: value for k, value in inner.items() if _place(f"{key}.{k}") is not place}:
            result[key] = kept
    return result


def chains_and_cores(options: Options) -> tuple[int, int]:
    """Return the numbers of chains and of cores, with PyMC's defaults."""
    cores = options.get("cores") or min(4, cpu_count())
    return options.get("chains") or max(2, cores), cores


def _is_default(key: str, value: Any) -> bool:
    if key not in _PARAMETERS:
        return value is None and (key in _NESTED or key in _NUTS_ARGUMENTS)
    if key == "nuts_sampler":  # PyMC 5's default is a choice, since ours is nutpie.
        return value is None
    default = _PARAMETERS[key].default
    return type(value) is type(default) and value == default


def _put(options: Options, key: str, value: Any) -> None:
    if key in options:
        raise ValueError(f"{key} was given twice, in two forms. Keep one of them.")
    options[key] = value


def _flat_names(options: Options) -> list[str]:
    inner = [f"{key}.{name}" for key in _NESTED for name in options.get(key, ())]
    return [key for key in options if key not in _NESTED] + inner


def _place(name: str) -> Place | None:
    """Return a keyword's place, or None if this version of PyMC or this table lacks it."""
    if name.startswith("nuts."):  # Any other is a setting of an external sampler.
        return PLACES.get(name, Place.PM_SAMPLE)
    if name in {getattr(step, "name", None) for step in STEP_METHODS}:
        return Place.WHOLE_MODEL  # Settings for a step that PyMC assigns, such as slice={...}.
    return PLACES.get(name) if "." in name or name in _PARAMETERS else None


def _check_values(options: Options) -> None:
    """Refuse the values that nutpie would take in silence, or refuse under another name."""
    for key in {"chains", "cores"} & set(options):
        positive_integer(key, options[key])
    for key in {"draws", "tune"} & set(options):
        if not isinstance(options[key], numbers.Integral) or options[key] < 0:
            raise ValueError(f"{key} must be an integer of zero or more, not {options[key]!r}.")
    if isinstance(seed := options.get("random_seed"), numbers.Real) and seed < 0:
        raise ValueError(f"random_seed must not be negative, and is {seed}. For none, pass None.")
    target = options.get("nuts", {}).get("target_accept", 0.8)
    if not (isinstance(target, numbers.Real) and 0 < float(target) < 1):
        raise ValueError(f"target_accept must lie between 0 and 1, not {target!r}.")
    if (sampler := options.get("nuts_sampler", "pymc")) not in _SAMPLERS:
        raise ValueError(f"nuts_sampler must be one of {listing(_SAMPLERS)}, not {sampler!r}.")


def _var_names(model: Model, var_names: Any) -> list[str]:
    names = [var_names] if isinstance(var_names, str) else list(dict.fromkeys(var_names))
    if unknown := set(names) - {var.name for var in model.unobserved_RVs}:
        raise ValueError(f"var_names has {listing(map(repr, unknown))}, which the model lacks.")
    return names


def _initvals(model: Model, initvals: Any, chains: int) -> Any:
    """Return initial values by name: one dict for all chains, or a list with one for each."""
    if not isinstance(initvals, Mapping):
        if len(initvals) != chains:
            raise ValueError(f"initvals has {len(initvals)} starts, for {chains} chains.")
        return [_initvals(model, own or {}, chains) for own in initvals]
    named = {getattr(key, "name", key): value for key, value in initvals.items()}
    if unknown := set(named) - set(model.named_vars) - {var.name for var in model.value_vars}:
        raise ValueError(f"initvals has {listing(map(repr, unknown))}, which the model lacks.")
    return named
