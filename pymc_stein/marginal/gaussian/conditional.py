"""The law of a statistic given the other indicators and the scales.

A statistic that is a line in one coefficient is then a mixture of two normals, one for each value
of that coefficient's indicator. Either may have no spread.
"""

from collections.abc import Mapping

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_stein.graph.elements import Elements
from pymc_stein.graph.evaluation import Evaluator
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.locality import Locality
from pymc_stein.graph.program import Program
from pymc_stein.graph.rewriting import substitute
from pymc_stein.marginal.block import Given
from pymc_stein.marginal.gaussian.log_density import CollapsedDensity
from pymc_stein.marginal.gaussian.normal_mixture import NormalMixture
from pymc_stein.marginal.gaussian.refusal import NotGaussian


class TwoNormals(NormalMixture):
    """One array of a statistic of the coefficients.

    Raises ``NotGaussian`` unless each element is a line in one coefficient, and reads no other
    indicator than that coefficient's.
    """

    is_clustered = True  # Each likely set of indicators makes a cluster.

    def __init__(
        self, density: CollapsedDensity, point: Mapping[Variable, np.ndarray], expression: Variable
    ) -> None:
        block = density.block
        [statistic] = density.model.replace_rvs_by_values([expression])
        elements = Elements(Evaluator(point), [*block.indicators.point, *block.coefficients.point])
        local = Locality(elements, block.indicators, block.coefficients).of(statistic)
        if local is None or (local.coefficient < 0).any():
            raise NotGaussian("it is not a line in one coefficient")
        columns = np.flatnonzero(block.coefficient >= 0)
        self._column = columns[np.argsort(block.coefficient[columns])][local.coefficient]
        self._site = block.site[self._column]
        self._density = density
        self.size = local.site.size
        if ((local.site >= 0) & (local.site != self._site)).any():
            raise NotGaussian("it reads another coefficient's indicator")
        graphs = [substitute([statistic], block.setting(d, c))[0] for c in (0, 1) for d in (0, 1)]
        read = set(ancestors(graphs))
        self._lines = Program(Layout({v: x for v, x in point.items() if v in read}), graphs)

    @property
    def width(self) -> int:
        """About how many numbers one draw takes."""
        return 16 * self.size + 5 * self._density.block.site.size

    def _chances(self, points: np.ndarray, drifts: np.ndarray) -> np.ndarray:
        """Return the chance of each element's second digit, from the flips' drifts."""
        density = self._density
        places = density.layout.positions(density.block.indicators.point)
        own = np.searchsorted(density.layout.positions(density.discrete), places)
        widths = np.where(density.sites.windowed, 2, density.sites.size - 1)
        change = drifts[:, (np.cumsum(widths) - widths)[own]] * density.sites.count
        chance = np.clip(points[:, places] - density.block.origin + change, 0.0, 1.0)
        return np.pad(chance, ((0, 0), (0, 1)))[:, self._site]

    def components(self, given: Given) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the weights, the means and the sds, each as (draw, digit, element)."""
        points = self._density.points(given.variables, given.count)
        places = self._density.layout.positions(self._lines.layout.point)
        lines = self._lines(points[:, places]).reshape(given.count, 2, 2, self.size)
        laws = self._density.laws(points)[..., self._column]
        chance = self._chances(points, given.drifts)
        base = lines[:, 0]
        slope = lines[:, 1] - lines[:, 0]
        weights = np.stack([1 - chance, chance], axis=1)
        mean = base + slope * laws[:, 0]
        sd = np.abs(slope) * laws[:, 1]
        return weights, np.where(weights > 0, mean, 0.0), np.where(weights > 0, sd, 0.0)
