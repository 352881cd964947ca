"""What every step here shares: PyMC's step contract, on both PyMC 5 and PyMC 6."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeAlias

import numpy as np
from pymc import Model, modelcontext
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator
from pytensor.graph.basic import Variable
from rich.progress import TextColumn
from rich.table import Column

from pymc_stein.factors.moves import FLIPS
from pymc_stein.factors.sites import prior_evaluator
from pymc_stein.factors.supports import has_fixed_sum, has_fixed_total, row_total
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.variables import require_tensors
from pymc_stein.model.initial_values import initial_points
from pymc_stein.native.stream import stream_of

Point = dict[str, np.ndarray]
Variables: TypeAlias = Variable | str | Sequence[Variable | str] | None


def value_variables(model: Model, vars: Variables) -> list[Variable]:
    """Return the value variables behind random variables, value variables or names."""
    found = []
    for item in vars if isinstance(vars, list | tuple) else [vars]:
        if isinstance(item, str) and item not in model.named_vars:
            names = [rv.name for rv in model.free_RVs]
            raise ValueError(f"The model has no variable {item!r}. Its free variables are {names}.")
        var = model[item] if isinstance(item, str) else item
        if not isinstance(var, Variable):
            raise TypeError(f"vars must hold variables of the model or their names, not {item!r}.")
        var = (
            model.named_vars.get(f"{var.name}_unobserved", var)
            if var in model.deterministics
            else var
        )
        value = model.rvs_to_values.get(var, var)
        if value not in model.value_vars:
            raise ValueError(
                f"{var.name or var} is not a free variable of this model, so it cannot be sampled."
            )
        found.append(value)
    return list(dict.fromkeys(found))


class Step(BlockedStep):
    """A step that moves its variables inside one flat vector of the whole point."""

    progress_column: ClassVar[tuple[str, str]]
    """The statistic that the progress bar shows, and its heading."""

    kinds = FLIPS
    """The moves that it makes of discrete variables."""

    def __new__(cls, vars: Variables = None, *args: Any, **kwargs: Any) -> Any:
        """Leave the choice of variables to ``__init__``, which PyMC would make first."""
        model = modelcontext(kwargs.get("model"))
        if vars is None or (isinstance(vars, list | tuple) and not vars):
            vars = model.value_vars
            kwargs["blocked"] = True
        return super().__new__(cls, vars, *args, **kwargs)

    def __init__(
        self, vars: Variables, model: Model | None, rng: Any, initial_point: Point | None
    ) -> None:
        self.model = model = modelcontext(model)
        require_tensors(model.free_RVs)
        self.rng = get_random_generator(rng)
        self.tune = True
        self.tuned_draws = 0
        initial_point = initial_point or initial_points(model)(0)
        self._start = {var: np.asarray(initial_point[var.name]) for var in model.value_vars}
        self._passed_over: dict[str, str] = {}
        self.vars = self._choose(None if vars is None else value_variables(model, vars))
        if not self.vars:
            reasons = "".join(f"\n{name}: {why}" for name, why in self._passed_over.items())
            raise ValueError(
                f"{type(self).__name__} was given no variable, or finds none that it can "
                f"move.{reasons}"
            )
        self._packing: tuple[Layout, np.ndarray, list, list] | None = None
        self._streaming: tuple[np.random.Generator, np.ndarray] | None = None

    def _choose(self, asked: list[Variable] | None) -> list[Variable]:
        """Return the variables asked for, or all that can be moved. Refuse any that cannot."""
        refusals = {var: self._refusal(var) for var in self.model.value_vars}
        if asked is None:
            rvs = self.model.values_to_rvs
            self._passed_over = {rvs[var].name: why for var, why in refusals.items() if why}
            return [var for var, refusal in refusals.items() if refusal is None]
        for var in asked:
            if refusals[var] is not None:
                name = self.model.values_to_rvs[var].name
                raise ValueError(f"{type(self).__name__} cannot move {name!r}: {refusals[var]}")
        return asked

    def _refusal(self, var: Variable) -> str | None:
        """Return why this step cannot move a value variable, or None if it can."""
        return None

    def _fixed_sum(self, var: Variable) -> str | None:
        """Return the refusal of a step that changes one element at a time, if it has one."""
        rv = self.model.values_to_rvs[var]
        if self.model.rvs_to_transforms.get(rv) is not None or not has_fixed_sum(rv):
            return None
        if row_total(rv) is None:
            return "its elements have a fixed sum, so none can change alone."
        if not has_fixed_total(rv, prior_evaluator(self.model, self._start)):
            return "its elements add up to another variable. pymc_stein.sample moves both together."
        if not self.kinds.transfers:
            return "its elements have a fixed sum, so none can change alone. Use moves='transfer'."
        return None

    def _pack(self, point: Point, layout: Layout) -> np.ndarray:
        """Copy a point into the step's own vector."""
        if self._packing is None or self._packing[0] is not layout:
            vector = layout.example
            views = {v: vector[layout.slices[v]].reshape(x.shape) for v, x in layout.point.items()}
            reads = [(var.name, views[var]) for var in self.model.value_vars]
            writes = [(var.name, views[var], var.dtype) for var in self.vars]
            self._packing = (layout, vector, reads, writes)
        for name, view in self._packing[2]:
            view[...] = point[name]
        return self._packing[1]

    def _unpack(self, point: Point) -> Point:
        """Return a copy of a point, in the same order, with the values from the step's vector."""
        assert self._packing is not None
        result = dict(point)
        for name, view, dtype in self._packing[3]:
            result[name] = view.astype(dtype)
        return result

    def _declare(self, stats: dict[str, Any]) -> None:
        """Set the types of statistics that depend on the step's arguments."""
        # PyMC's own trace allocates an array statistic from its dtype, and ZarrTrace from a shape.
        self.stats_dtypes = [stats]
        self.__dict__["stats_dtypes_shapes"] = {
            name: (np.dtype(dtype).base, list(np.dtype(dtype).shape))
            for name, dtype in stats.items()
        }

    def _gain(self) -> float:
        """Return this draw's Robbins-Monro step size, which is zero after warm-up."""
        if not self.tune:
            return 0.0
        self.tuned_draws += 1
        return (1.0 + self.tuned_draws / 10) ** -0.6

    def _stream(self) -> np.ndarray:
        """Return the stream of ``self.rng``, which PyMC replaces for each chain."""
        if self._streaming is None or self._streaming[0] is not self.rng:
            self._streaming = (self.rng, stream_of(self.rng))
        return self._streaming[1]

    def __getstate__(self) -> dict[str, Any]:
        # A copy would have views apart from their vector, and addresses that are not its own.
        return self.__dict__ | {"_packing": None, "_streaming": None}

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list[Any], dict[str, list[float]]]:
        name, heading = self.progress_column
        column = TextColumn(f"{{task.fields[{name}]:0.3g}}", table_column=Column(heading, ratio=1))
        return [column], {name: [0.0] * n_chains}

    def _make_progressbar_update_functions(self) -> tuple[Callable[[dict], dict]]:
        name = self.progress_column[0]
        return (lambda stats: {name: stats[name]},)
