"""The collapsed pair: draw a coefficient and its indicator again, from their law given the rest.

The rest is the other indicators and the scales. Given those, a statistic that is a line in one
coefficient is a mixture of two normals, either of which may have no spread.
"""

import numpy as np
import scipy.special
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_stein.estimation.sample import Sample
from pymc_stein.graph.batched import BatchedFunction
from pymc_stein.graph.elements import Elements
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.locality import Locality
from pymc_stein.graph.rewriting import substitute
from pymc_stein.marginal.discrete.planner import planner_of
from pymc_stein.marginal.gaussian.log_density import CollapsedDensity
from pymc_stein.marginal.gaussian.proof import GaussianBlock, NotGaussian


class TwoNormals:
    """One array of a statistic, with the fields of ``Conditional``.

    Raises ``NotGaussian`` unless each element is a line in one coefficient, and reads no other
    indicator than that coefficient's.
    """

    levels = None

    def __init__(self, model: Model, block: GaussianBlock, expression: Variable) -> None:
        [statistic] = model.replace_rvs_by_values([expression])
        point = planner_of(model).start
        elements = Elements(Evaluator(point), [*block.indicators.point, *block.coefficients.point])
        local = Locality(elements, block.indicators, block.coefficients).of(statistic)
        if local is None or (local.coefficient < 0).any():
            raise NotGaussian("it is not a line in one coefficient")
        columns = np.flatnonzero(block.coefficient >= 0)
        self._column = columns[np.argsort(block.coefficient[columns])][local.coefficient]
        self._site = block.site[self._column]
        self._block = block
        self.size = local.site.size
        if ((local.site >= 0) & (local.site != self._site)).any():
            raise NotGaussian("it reads another coefficient's indicator")
        graphs = [substitute([statistic], block.setting(d, c))[0] for c in (0, 1) for d in (0, 1)]
        read = set(ancestors(graphs))
        self._lines = BatchedFunction(Layout({v: x for v, x in point.items() if v in read}), graphs)
        self.largest_step = np.full(self.size, np.inf)
        self.bounds = [-self.largest_step, self.largest_step]
        self.width = 16 * self.size + 5 * block.site.size

    def reads(self, target: CollapsedDensity) -> None:
        """Say where the samples come from."""
        self._target = target
        layout = target.layout
        self._places = layout.positions(self._lines.layout.point)
        indicators = layout.positions(self._block.indicators.point)
        self._indicators = (
            indicators,
            np.searchsorted(layout.positions(target.discrete), indicators),
        )

    def _chances(self, sample: Sample) -> np.ndarray:
        """Return the chance of each element's second digit, from the flip pair's drifts."""
        assert sample.points is not None and sample.drifts is not None
        sites = self._target.sites
        (places, own) = self._indicators
        widths = np.where(sites.windowed, 2, sites.size - 1)
        drifts = sample.drifts[:, (np.cumsum(widths) - widths)[own]] * sites.count
        chance = np.clip(sample.points[:, places] - self._block.origin + drifts, 0.0, 1.0)
        return np.pad(chance, ((0, 0), (0, 1)))[:, self._site]

    def _mixture(self, sample: Sample) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the weights, the means and the sds, each as (draw, digit, element)."""
        assert sample.points is not None
        lines = self._lines(sample.points[:, self._places]).reshape(len(sample), 2, 2, self.size)
        laws = self._target.laws(sample.points)[..., self._column]
        chance = self._chances(sample)
        base = lines[:, 0]
        slope = lines[:, 1] - lines[:, 0]
        weights = np.stack([1 - chance, chance], axis=1)
        mean = base + slope * laws[:, 0]
        sd = np.abs(slope) * laws[:, 1]
        return weights, np.where(weights > 0, mean, 0.0), np.where(weights > 0, sd, 0.0)

    def moments(self, sample: Sample, centre: np.ndarray) -> np.ndarray:
        """Return the expectations of ``W - centre`` and of its square, as (draw, 2, element)."""
        weights, mean, sd = self._mixture(sample)
        powers = [mean - centre, (mean - centre) ** 2 + sd**2]
        return np.stack([(weights * power).sum(axis=1) for power in powers], axis=1)

    def below(self, sample: Sample, at: np.ndarray) -> np.ndarray:
        """Return ``P(W <= at)``, from (threshold, element) to (draw, threshold, element)."""
        weights, mean, sd = (part[:, :, None] for part in self._mixture(sample))
        with np.errstate(all="ignore"):
            chance = np.where(sd > 0, scipy.special.ndtr((at - mean) / sd), mean <= at)
        return (weights * chance).sum(axis=1)
