"""Find the model that a call is about."""

from pymc import Model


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
