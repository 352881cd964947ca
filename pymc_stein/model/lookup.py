"""Find the model, and the variables, that a call is about."""

from collections.abc import Iterable
from typing import Any

from pymc import Model
from pytensor.graph.basic import Variable


def find_model(model: Model | None) -> Model | None:
    """Return the model given, or the one in context, or None."""
    if model is not None and not isinstance(model, Model):
        raise TypeError(f"model must be a pymc.Model, not {type(model).__name__}.")
    return model or Model.get_context(error_if_none=False)


def require_model(model: Model | None, purpose: str) -> Model:
    """Return the model given, or the one in context."""
    model = find_model(model)
    if model is None:
        raise TypeError(f"{purpose} needs a model: pass model=, or call it inside `with model:`.")
    return model


def variable_names(var_names: Any) -> list[str]:
    """Read a ``var_names`` that must name something: one name or variable, or several."""
    is_several = isinstance(var_names, Iterable) and not isinstance(var_names, str | Variable)
    items = list(var_names) if is_several else [var_names]
    if not all(isinstance(item, str | Variable) for item in items):
        raise TypeError(f"var_names must be a name or a list of names, not {var_names!r}.")
    if not items:
        raise ValueError("var_names is empty. Name some variables, or leave it None.")
    return list(dict.fromkeys(str(getattr(item, "name", item)) for item in items))
