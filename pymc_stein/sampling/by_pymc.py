"""``pm.sample``, with programs in place of the functions that its NUTS and its trace compile."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc import Model
from pymc.backends import NDArray
from pytensor.graph.basic import Variable

from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program import Program
from pymc_stein.graph.program.for_pymc import DensityAndGradient, Recorder
from pymc_stein.model.copies import shallow_copy
from pymc_stein.sampling.convergence import constants_allowed
from pymc_stein.sampling.interrupts import equal_lengths
from pymc_stein.sampling.keywords import Options
from pymc_stein.sampling.programs import Start, is_plain, recorded


class ProgramModel(Model):
    """A copy of a model, which answers with a program where NUTS asks for its gradient."""

    _source: Model
    _start: Start

    def logp(self, *args: Any, **kwargs: Any) -> Any:
        """Return the source's log density, since it may be of a class that has its own."""
        return self._source.logp(*args, **kwargs)

    def logp_dlogp_function(self, grad_vars: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Return a program, unless some op is not covered or PyMC is to use other types."""
        moved = self.continuous_value_vars if grad_vars is None else list(grad_vars)
        doubles = {var.dtype for var in moved} == {"float64"} and not kwargs.get("dtype")
        if doubles and kwargs.get("ravel_inputs") and is_plain(outputs := [self.logp()]):
            layout = Layout({var: self._start[var] for var in [*moved, *self.value_vars]})
            density = Program(layout, outputs, moved, self.check_bounds)
            if density.uncovered is None:
                return DensityAndGradient(density)
        return self._source.logp_dlogp_function(grad_vars, *args, **kwargs)


def on_programs(model: Model, start: Start, options: Options) -> Model:
    """Return the model to give to PyMC. A user who says how to compile gets just that."""
    if "compile_kwargs" in options:
        return model
    result = shallow_copy(model, ProgramModel)
    result._source = model
    result._start = start
    return result


class _Trace(NDArray):
    """PyMC copies a trace that it is given for each chain. Its own copies would share draws."""

    def __copy__(self) -> "_Trace":
        shapes = {"var_shapes": self.var_shapes, "var_dtypes": self.var_dtypes}
        return _Trace(model=self.model, vars=self.vars, fn=self.fn, **shapes)


def _empty_trace(model: Model, start: Start, outputs: Sequence[Variable]) -> NDArray:
    layout = Layout({var: start[var] for var in model.value_vars})
    recorder = Recorder(layout, outputs, model.check_bounds)
    example = recorder(*layout.point.values())
    return _Trace(
        model=model,
        vars=outputs,
        fn=recorder,
        var_shapes={var.name: value.shape for var, value in zip(outputs, example)},
        var_dtypes={var.name: np.dtype(var.dtype) for var in outputs},
    )


def sample_by_pymc(draws: int, model: Model, start: Start, options: Options) -> Any:
    """Call ``pm.sample`` for its own samplers, with a start for the shapes of the variables."""
    if "trace" not in options and "compile_kwargs" not in options:
        names = options.get("var_names")
        outputs = model.unobserved_value_vars if names is None else recorded(model, names)
        if is_plain(outputs):
            options = options | {"trace": _empty_trace(model, start, outputs)}
    with constants_allowed():
        return equal_lengths(pm.sample(draws, model=on_programs(model, start, options), **options))
