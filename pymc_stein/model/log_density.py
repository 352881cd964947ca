"""A model as the estimators see it: draws to points, and points to a log density and its score."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc import Model
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_stein.factors.moves import MoveKinds
from pymc_stein.factors.sites import Sites, is_discrete, prior_evaluator
from pymc_stein.factors.supports import has_fixed_sum, has_fixed_total
from pymc_stein.graph.data import Current
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.lock import COMPILING
from pymc_stein.graph.program import NoDerivative, Program
from pymc_stein.graph.rewriting import substitute
from pymc_stein.graph.variables import observations, owners, require_tensors
from pymc_stein.model.memory import remembered_for
from pymc_stein.model.site_density import SiteDensity, log_density_terms


def gradient(scalar: Variable, variables: Sequence[Variable]) -> list[Variable] | None:
    """Return a scalar's gradient, or None if some op has none."""
    try:
        with COMPILING, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return pt.grad(scalar, list(variables), disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError):
        return None


def with_gradient_if_any(layout: Layout, scalar: Variable, along: Sequence[Variable]) -> Program:
    """Return a program for a scalar and its gradient, or for the scalar alone if an op has none."""
    program = Program(layout, [scalar], along)
    try:
        program.function()
    except NoDerivative:
        return Program(layout, [scalar])
    return program


def whole_density(model: Model, layout: Layout, along: Sequence[Variable]) -> Program:
    """Return a model's log density, and its gradient if any. Sampler and estimators share it."""

    def build() -> Program:
        logp = pt.sum(list(log_density_terms(model).values()), dtype="float64")
        return with_gradient_if_any(layout, logp, along)

    return remembered_for(model, ("density", tuple(layout.point), tuple(along)), build)


def with_observations(model: Model, outputs: Sequence[Variable]) -> list[Variable]:
    """Replace each observed variable by its data."""
    return substitute(outputs, observations(model))


def free_shapes(model: Model) -> dict[str, tuple[int, ...]]:
    """Return the free variables' shapes, without the wait for an initial point."""
    require_tensors(model.free_RVs)
    found = {rv.name: rv.type.shape for rv in model.free_RVs}
    if unknown := [rv for rv in model.free_RVs if None in rv.type.shape]:
        shapes = with_observations(model, [rv.shape for rv in unknown])
        with COMPILING, pytensor.config.change_flags(cxx=""):  # Or PyTensor builds its C loop.
            values = pytensor.function([], shapes, mode="FAST_COMPILE")()
        found |= {rv.name: tuple(map(int, shape)) for rv, shape in zip(unknown, values)}
    return found


def natural_function(
    model: Model,
    outputs: Sequence[Variable],
    example: Mapping[str, np.ndarray],
    replaced: Mapping[Variable, Variable] | None = None,
) -> Program:
    """Return expressions as a function of the variables named, on their natural scale."""
    inputs = {model[name]: model[name].type(name) for name in example}
    layout = Layout({var: example[var.name] for var in inputs.values()})
    outputs = substitute(with_observations(model, outputs), {**inputs, **(replaced or {})})
    return Program(layout, outputs, strict=True)


def join(layout: Layout, arrays: Mapping[str, np.ndarray], count: int) -> np.ndarray:
    """Lay the draws of a layout's variables, given by name, out as rows."""
    rows = np.empty((count, layout.size))
    for var, part in layout.slices.items():
        rows[:, part] = arrays[var.name].reshape(count, -1)
    return rows


def unconstrained(model: Model, rv: Variable) -> Variable:
    """Return a random variable's value variable as an expression of the random variables."""
    transform = model.rvs_to_transforms.get(rv)
    return rv if transform is None else transform.forward(rv, *rv.owner.inputs)


def log_density_of(model: Model, example: Mapping[str, np.ndarray]) -> "LogDensity":
    """Return a model's target, built only once. ``example`` is one draw, by name."""
    target = remembered_for(model, "target", lambda: LogDensity(model, example))
    target.check_shapes(example)
    return target


class LogDensity:
    """The functions of one model. A *point* is a row of all its value variables.

    Attributes
    ----------
    rvs, marginalised : list of TensorVariable
        The free variables that a point holds, and those that have been marginalised.
    continuous : list of TensorVariable
        The value variables along which the density falls to zero, if it has no edge.
    discrete : list of TensorVariable
        The value variables whose elements can be flipped, or can transfer amounts.
    """

    def __init__(
        self, model: Model, example: Mapping[str, np.ndarray], marginalised: Sequence[Variable] = ()
    ) -> None:
        self.model = model
        self._scored = model  # The one whose log density this is.
        self.marginalised = list(marginalised)
        self.rvs = [rv for rv in model.free_RVs if rv not in self.marginalised]
        self._shapes = free_shapes(model)
        variables = [model.rvs_to_values[rv] for rv in self.rvs]
        self.check_shapes(example)
        outputs = [unconstrained(model, rv) for rv in self.rvs]
        self._forward = natural_function(model, outputs, example)
        firsts = self._forward.arrays(self._forward.layout.example[None])
        values = [np.where(np.isfinite(first[0]), first[0], 0.0) for first in firsts]
        self.layout = Layout(dict(zip(variables, values)))
        rvs = model.values_to_rvs
        self.discrete = [var for var in variables if is_discrete(var) and self._can_move(var)]
        self.continuous = [
            var
            for var in variables
            if not is_discrete(var) and not _is_periodic(model.rvs_to_transforms.get(rvs[var]))
        ]
        self.positions = self.layout.positions(self.continuous)
        self._cache: dict[Any, Current] = {}

    def _can_move(self, var: Variable) -> bool:
        rv = self.model.values_to_rvs[var]
        return not has_fixed_sum(rv) or (
            has_fixed_total(rv, prior_evaluator(self.model, self.layout.point))
            and self.layout.point[var].shape[-1] > 1
        )

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_cache": {}}

    def check_shapes(self, example: Mapping[str, np.ndarray]) -> None:
        """Refuse a draw whose variables do not have the model's shapes."""
        for name, value in example.items():
            shape = self._shapes[name]
            if np.shape(value) != shape:
                raise ValueError(
                    f"{name!r} has the shape {np.shape(value)} in the trace and {shape} in the "
                    "model. Pass whole variables, with the model and the data that made them."
                )

    def remembered(self, key: Any, build: Callable[[], Any]) -> Any:
        """Build something once for this model, and again after pickling.

        It follows the data of any expressions in ``key``, which the model itself may not read.
        """
        with COMPILING:
            if key not in self._cache:
                self._cache[key] = Current(_expressions_in(key))
            return self._cache[key].get(build)

    @cached_property
    def terms(self) -> dict[str, Variable]:
        """The log density on the unconstrained scale, by variable."""
        return log_density_terms(self.model)

    @cached_property
    def _program(self) -> Program:
        """The log density, followed by its gradient if there is one."""
        return whole_density(self._scored, self.layout, self.continuous)

    @property
    def has_gradient(self) -> bool:
        """Whether there is a continuous variable, and every op on the way has a gradient."""
        return len(self._program.shapes) > 1

    def slow_ops(self) -> Sequence[str]:
        """Return the ops of the density that run in Python."""
        return self._program.function().slow_ops

    def joint(self, values: Mapping[str, np.ndarray]) -> tuple["LogDensity", np.ndarray]:
        """Return the whole model's target, and its points for some draws of every variable."""
        target = log_density_of(self.model, {name: array[0] for name, array in values.items()})
        return target, target.points(values, len(next(iter(values.values()))))

    def density(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the log density at some points, and the score along ``continuous``."""
        result = self._program(points)
        return result[:, 0], result[:, 1:] if self.has_gradient else None

    def points(self, arrays: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """Return the points for some draws of the free variables, given by name."""
        for rv in filter(is_discrete, self.rvs):
            values = arrays[rv.name]
            if values.dtype.kind == "f" and (values != np.rint(values))[~np.isnan(values)].any():
                raise ValueError(f"{rv.name!r} is discrete, but its draws are not whole numbers.")
        return self._forward(join(self._forward.layout, arrays, count))

    def possible(self, points: np.ndarray) -> np.ndarray:
        """Tell which points are finite, with each discrete value among those it can have.

        At any other point an index may be out of range, so none may be evaluated.
        """
        result = np.isfinite(points).all(axis=1)
        if self.discrete:
            sites = self.sites
            digits = points[:, self.layout.positions(self.discrete)] - sites.lower
            with np.errstate(invalid="ignore"):
                result &= ~((digits < 0) | (digits > sites.span)).any(axis=1)
        return result

    @cached_property
    def sites(self) -> Sites:
        """The elements of the discrete variables."""
        return Sites(self.model, self.discrete, self.layout.point, 3)

    def site_density(self, kinds: MoveKinds) -> SiteDensity:
        """Return the log density for some kinds of move."""
        return self.remembered(
            ("sites", kinds),
            lambda: SiteDensity(
                self.model,
                self.discrete,
                self.layout.point,
                window=3,
                kinds=kinds,
                terms=self.terms,
            ),
        )

    def for_flips(self, points: np.ndarray) -> np.ndarray:
        """Return points as :meth:`site_density` reads them."""
        return points

    def on_points(self, expression: Variable) -> tuple[Variable, list[Variable]]:
        """Write an expression in the value variables, and return those that it depends on too."""

        def build() -> tuple[Variable, list[Variable]]:
            [result] = self.model.replace_rvs_by_values([expression])
            found = set(ancestors([result]))
            return result, [var for var in self.layout.point if var in found]

        return self.remembered(("expression", expression), build)

    def can_compute(self, expression: Variable) -> bool:
        """Tell whether a point holds all that an expression reads."""
        summed = {self.model.rvs_to_values[rv] for rv in self.marginalised}
        return not summed or summed.isdisjoint(ancestors([self.on_points(expression)[0]]))

    def function(self, expression: Variable) -> Program:
        """Return an expression of the random variables as a function of points."""
        return self.remembered(
            ("function", expression),
            lambda: Program(self.layout, [self.on_points(expression)[0]]),
        )


def _expressions_in(key: Any) -> list[Variable]:
    if isinstance(key, tuple):
        return [var for part in key for var in _expressions_in(part)]
    return [key] if isinstance(key, Variable) else []


def _is_periodic(transform: Any) -> bool:
    return type(transform).__name__ == "CircularTransform"


def model_data(model: Model) -> dict[str, np.ndarray]:
    """Return the observations, and the named data that the log density reads, as they are now."""
    evaluator = Evaluator({})
    seen = {rv.name: data for rv, data in observations(model).items()}
    read = set(ancestors([*owners(model), *seen.values()]))
    named = {var.name: var for var in model.data_vars if var in read} | seen
    return {name: evaluator.value(var) for name, var in named.items() if evaluator.is_fixed(var)}
