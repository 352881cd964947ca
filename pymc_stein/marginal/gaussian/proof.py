"""Prove from the graph that some coefficients behind indicators can be integrated out."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_stein.factors.sites import Sites, is_discrete
from pymc_stein.graph.elements import Elements
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.linear import with_plain_matrices
from pymc_stein.graph.locality import Locality, agreed
from pymc_stein.graph.ops import inline, is_foreign, op_name
from pymc_stein.graph.rewriting import flatten, substitute
from pymc_stein.graph.variables import observations, owners
from pymc_stein.marginal.gaussian.predictors import NotLinear, Predictor
from pymc_stein.marginal.gaussian.refusal import NotGaussian, largest_proved
from pymc_stein.messages import listing

MOST_ALWAYS_IN = 500
"""A flip costs the square of the number of coefficients in the model."""

_MOST_CELLS = 50_000_000


def _is_normal(rv: Variable) -> bool:
    return op_name(rv) == "NormalRV" and not is_foreign(rv.owner)


def _parameters(rv: Variable) -> list[Variable]:
    return list(rv.owner.op.dist_params(rv.owner))


class GaussianBlock:
    """Normal observations whose means are linear in normal coefficients, given some indicators.

    A *column* is one effect. Given its site's digit it is normal, perhaps with sd zero. Columns
    are in the order of their sites, and those that have none come last.

    Attributes
    ----------
    indicators, coefficients : Layout
        Their value variables.
    terms : set of str
        The variables whose log densities the block stands for.
    design : ndarray
        As (column, observation).
    site, coefficient : ndarray
        Each column's place in those layouts. With no site it is their count, and with no
        coefficient -1.
    tables : list of TensorVariable
        Functions of the other variables. First four as (digit, column): the effect's mean and its
        signed sd, and its coefficient's mean and sd. Then the observations less their offsets,
        and their precisions.
    """

    def __init__(
        self, model: Model, point: Mapping[Variable, np.ndarray], rvs: list[Variable]
    ) -> None:
        self._model = model
        self._evaluator = Evaluator(point)
        data = observations(model)
        seen = [rv for rv in data if _is_normal(rv) and self._parents(_parameters(rv)[:1], rvs)]
        self.terms = {rv.name for rv in [*rvs, *seen]}
        self._require_no_other_reader(rvs, seen)
        self.coefficients = Layout({(var := model.rvs_to_values[rv]): point[var] for rv in rvs})
        mean, noise = self._in_values(seen, [data[rv] for rv in seen])
        centre, scale = self._in_values(rvs, list(self.coefficients.point))
        self._find_indicators(point, [mean, centre, scale], noise)
        elements = Elements(self._evaluator, [*self.indicators.point, *self.coefficients.point])
        self._locality = Locality(elements, self.indicators, self.coefficients)
        try:
            predictor = Predictor(mean, self._locality)
        except NotLinear as part:
            own = sorted(self._read(part.args), key=lambda rv: point[model.rvs_to_values[rv]].size)
            reason = "a mean is not linear in coefficients that each follow one indicator"
            raise NotGaussian(reason, own[:1]) from None
        order = self._arrange(predictor, [centre, scale])
        observed = flatten([data[rv] for rv in seen])
        self.tables = self._effect_tables(predictor, order, centre, scale)
        self.tables += [observed - predictor.offset, pt.switch(noise > 0, noise**-2, np.nan)]
        self.at_start = self._evaluator.value(self.tables[1])
        self._require_small()
        del self._evaluator, self._locality  # They hold every intermediate array.

    def _parents(self, graphs: list[Variable], among: list[Variable]) -> list[Variable]:
        found = set(ancestors(graphs, self._model.basic_RVs))
        return [rv for rv in among if rv in found]

    def _read(self, graphs: tuple[Variable, ...] | list[Variable]) -> list[Variable]:
        """Return the coefficients that some expressions of the value variables read."""
        found = set(ancestors(graphs))
        return [self._model.values_to_rvs[var] for var in self.coefficients.point if var in found]

    def _require_no_other_reader(self, rvs: list[Variable], seen: list[Variable]) -> None:
        for owner in owners(self._model):
            inputs = owner.owner.inputs if owner in self._model.basic_RVs else [owner]
            if found := self._parents(_parameters(owner)[1:] if owner in seen else inputs, rvs):
                raise NotGaussian(
                    f"{owner.name} reads {found[0].name}, and not as an observed normal's mean",
                    found,
                )
        if unused := [
            rv for rv in rvs if not any(self._parents(v.owner.inputs, [rv]) for v in seen)
        ]:
            raise NotGaussian("no normal observation reads a normal coefficient", unused)

    def _in_values(self, rvs: list[Variable], shaped: list[Variable]) -> list[Variable]:
        """Return the means and the sds of some normals, each as one vector."""
        found = self._model.replace_rvs_by_values([p for rv in rvs for p in _parameters(rv)])
        found = with_plain_matrices(inline(found, self._model.value_vars), self._evaluator)
        shapes = [self._evaluator.shape(var) for var in shaped]
        return [flatten(list(map(pt.broadcast_to, found[k::2], shapes))) for k in range(2)]

    def _find_indicators(
        self, point: Mapping[Variable, np.ndarray], graphs: list[Variable], noise: Variable
    ) -> None:
        discrete = [var for var in point if is_discrete(var)]
        if not set(ancestors([noise])).isdisjoint(discrete):
            raise NotGaussian("the noise depends on a discrete variable")
        read = set(ancestors(graphs))
        if not (variables := [var for var in discrete if var in read]):
            raise NotGaussian("no indicator governs a normal coefficient")
        sites = Sites(self._model, variables, dict(point), 3)
        if (sites.span != 1).any() or sites.tied.any():
            raise NotGaussian(f"some values of {listing(variables)} are not two-valued indicators")
        self.indicators, self.origin = sites.layout, sites.origin

    def _arrange(self, predictor: Predictor, priors: list[Variable]) -> np.ndarray:
        """Give each coefficient one column and one site. Return the effect behind each column."""
        local = predictor.local
        size = self.coefficients.size
        uses = np.bincount(local.coefficient[local.coefficient >= 0], minlength=size)
        if (uses > 1).any():
            shared = [v for v, part in self.coefficients.slices.items() if (uses[part] > 1).any()]
            raise NotGaussian("a coefficient is part of several effects", self._read(shared))
        unused = np.flatnonzero(uses == 0)
        coefficient = np.append(local.coefficient, unused)
        named = [np.append(local.site, np.full(unused.size, -1))]
        found = [self._locality.of(graph) for graph in priors]
        named += [np.append(own.site, -1)[coefficient] for own in found if own is not None]
        if len(named) < 3 or (site := agreed(named)) is None:
            raise NotGaussian("a coefficient follows more than one indicator")
        if not ((site >= 0) & (coefficient >= 0)).any():
            raise NotGaussian("no indicator governs a normal coefficient")
        if site.size * predictor.matrix.shape[0] > _MOST_CELLS:
            raise NotGaussian(
                f"its design has over {_MOST_CELLS:,} cells", self._largest_free(site, coefficient)
            )
        site = np.where(site < 0, self.indicators.size, site)
        order = np.argsort(site, kind="stable")
        self.site = site[order]
        self.coefficient = coefficient[order]
        matrix = predictor.matrix.T.tocsr()
        matrix.resize(site.size, matrix.shape[1])
        self.design = matrix[order].toarray()
        if not np.isfinite(self.design).all():
            raise NotGaussian("its design is not finite")
        return order

    def _largest_free(self, site: np.ndarray, coefficient: np.ndarray) -> list[Variable]:
        """Return the largest variable of coefficients that follow no indicator, if there is one."""
        switched = np.zeros(self.coefficients.size + 1, dtype=bool)
        switched[coefficient[(site >= 0) & (site < self.indicators.size)]] = True
        free = [v for v, part in self.coefficients.slices.items() if not switched[part].any()]
        return self._read(sorted(free, key=lambda var: self.coefficients.point[var].size)[-1:])

    def setting(self, digit: int, coefficient: float) -> dict[Variable, Variable]:
        """Return constants that put every site at one digit, and every coefficient at one value."""
        rows = [self.origin + digit, np.full(self.coefficients.size, coefficient)]
        return {
            var: pt.constant(value[0, ...])
            for layout, row in zip((self.indicators, self.coefficients), rows)
            for var, value in layout.split(row[None], layout.point).items()
        }

    def _effect_tables(
        self, predictor: Predictor, order: np.ndarray, centre: Variable, scale: Variable
    ) -> list[Variable]:
        unused = np.zeros(order.size - predictor.matrix.shape[1])
        effects = pt.concatenate([predictor.effects, unused])[order]
        rows = []
        priors = [pt.concatenate([v, [k]])[self.coefficient] for k, v in enumerate([centre, scale])]
        for digit in range(2):
            base, mean, sd = substitute([effects, *priors], self.setting(digit, 0.0))
            slope = substitute([effects], self.setting(digit, 1.0))[0] - base
            # A prior with no positive sd makes its digit impossible.
            rows.append([base + slope * mean, pt.switch(sd > 0, slope * sd, np.nan), mean, sd])
        return [pt.stack(both) for both in zip(*rows)]

    def _require_small(self) -> None:
        if np.count_nonzero(self.at_start.all(axis=0)) > MOST_ALWAYS_IN:
            raise NotGaussian(
                f"over {MOST_ALWAYS_IN} coefficients are in the model whatever the indicators are",
                self._largest_free(self.site, self.coefficient),
            )

    def sparsest(self) -> np.ndarray:
        """Return the value of each site under which its effects vary least."""
        spread = [
            np.bincount(self.site, np.abs(row), self.origin.size + 1) for row in self.at_start
        ]
        return self.origin + (spread[1] < spread[0])[:-1]


def gaussian_block(model: Model, point: Mapping[Variable, np.ndarray]) -> GaussianBlock:
    """Return the largest block that can be proved, or raise :class:`NotGaussian`."""
    rvs = [rv for rv in model.free_RVs if _is_normal(rv) and not model.rvs_to_transforms.get(rv)]
    rvs = [rv for rv in rvs if point[model.rvs_to_values[rv]].size]
    block, reasons = largest_proved(rvs, lambda left: GaussianBlock(model, point, left))
    if block is None:
        told = "; ".join(dict.fromkeys(reasons.values()))
        raise NotGaussian(told or "the model has no normal coefficient")
    return block
