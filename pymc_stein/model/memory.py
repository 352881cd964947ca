"""What has been built for the last few models, for as long as they and their data stay the same."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar

from pymc import Model
from pytensor.graph.basic import Variable

from pymc_stein.graph.data import Snapshot
from pymc_stein.graph.variables import observations, owners

T = TypeVar("T")

_REMEMBERED = 8
_MODELS: "OrderedDict[int, _Entry]" = OrderedDict()


def _fingerprint(model: Model) -> list[Any]:
    transforms = [model.rvs_to_transforms.get(rv) for rv in model.free_RVs]
    starts = [model.rvs_to_initial_values.get(rv) for rv in model.free_RVs]
    labels = list(model.coords.values())
    return [model, model.check_bounds, *_graphs(model), *transforms, *starts, *labels]


def _graphs(model: Model) -> list[Variable]:
    return [*owners(model), *observations(model).values(), *model.deterministics]


class _Entry:
    def __init__(self, model: Model) -> None:
        self.seen = _fingerprint(model)
        self.built = dict[Any, Any]()
        self.data = Snapshot(_graphs(model))

    def describes(self, model: Model) -> bool:
        now = _fingerprint(model)
        same = len(now) == len(self.seen) and all(a is b for a, b in zip(now, self.seen))
        return same and not self.data.changed()


def remembered_for(model: Model, name: Any, build: Callable[[], T]) -> T:
    """Build something for a model, unless it has been built under this name already."""
    entry = _MODELS.pop(id(model), None)
    if entry is None or not entry.describes(model):
        entry = _Entry(model)
    _MODELS[id(model)] = entry
    while len(_MODELS) > _REMEMBERED:
        _MODELS.popitem(last=False)
    if name not in entry.built:
        entry.built[name] = build()
    return entry.built[name]
