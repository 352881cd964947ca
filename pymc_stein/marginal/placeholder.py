"""A flat stand-in for a variable whose prior has moved into a sum over sites."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_stein.pymc_internals import register_logprob, register_support_point


class PlaceholderRV(RandomVariable):
    """Its parameters are its starting value, and then whatever its transform reads."""

    _print_name = ("Flat", "\\operatorname{Flat}")

    def rng_fn(self, *arguments: Any) -> Any:
        """Refuse, as PyMC's flat distribution does."""
        raise NotImplementedError(
            "This variable's prior depends on one that was summed out. Draw it from the original."
        )


@register_logprob(PlaceholderRV)
def _flat(op: PlaceholderRV, values: Sequence[Variable], *inputs: Any, **kwargs: Any) -> Variable:
    return pt.zeros_like(values[0], dtype="float64")


@register_support_point(PlaceholderRV)
def _start(op: PlaceholderRV, rv: Variable, rng: Any, size: Any, start: Variable, *_: Any) -> Any:
    return start


class _Rebound(Transform):
    """A transform that is given its old distribution's inputs, from among a placeholder's."""

    def __init__(self, inner: Transform, blanks: list[Variable], places: list[int]) -> None:
        self.inner = inner
        self._blanks = blanks
        self._places = places
        self.name = inner.name
        self.ndim_supp = getattr(inner, "ndim_supp", None)

    def _inputs(self, inputs: Sequence[Variable]) -> list[Variable]:
        given = dict(zip(self._places, inputs[3:]))
        return [given.get(k, blank) for k, blank in enumerate(self._blanks)]

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        return self.inner.forward(value, *self._inputs(inputs))

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        return self.inner.backward(value, *self._inputs(inputs))

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        return self.inner.log_jac_det(value, *self._inputs(inputs))


def _blanks(rv: Variable) -> list[Variable]:
    return [var if isinstance(var, Constant) else var.type() for var in rv.owner.inputs]


def transform_inputs(rv: Variable, transform: Transform | None) -> list[int]:
    """Return the places of the inputs that a variable's transform reads, such as its bounds."""
    if transform is None:
        return []
    blanks = _blanks(rv)
    value = transform.forward(rv.type(), *blanks)
    graphs = [transform.backward(value, *blanks), transform.log_jac_det(value, *blanks)]
    read = set(ancestors(graphs))
    return [k for k, var in enumerate(blanks) if var in read and not isinstance(var, Constant)]


def placeholder(
    rv: Variable,
    transform: Transform | None,
    start: Variable,
    moved: Callable[[Variable], Variable],
) -> tuple[Variable, Transform | None]:
    """Return a variable's stand-in, and its transform. ``moved`` rewrites one of its inputs."""
    places = transform_inputs(rv, transform)
    start = pt.specify_shape(start.astype(rv.dtype), rv.type.shape)
    parameters = [start, *(moved(rv.owner.inputs[k]) for k in places)]
    cores = [",".join(f"n{k}_{d}" for d in range(var.ndim)) for k, var in enumerate(parameters)]
    signature = ",".join(f"({core})" for core in cores) + f"->({cores[0]})"
    op = PlaceholderRV(name="summed", signature=signature, dtype=rv.dtype)
    result = op.make_node(pytensor.shared(np.random.default_rng(0)), None, *parameters).outputs[1]
    # Only interval transforms, alone or in a chain, look at their inputs at all.
    name = getattr(transform, "name", "")
    rebound = places or "interval" in name or "chain" in name
    return result, _Rebound(transform, _blanks(rv), places) if rebound else transform
