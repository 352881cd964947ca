"""A statistic whose law, given the variables that are left, is a mixture of a few normals."""

import numpy as np
import scipy.special

from pymc_stein.marginal.block import Conditional, Given, Need


class NormalMixture(Conditional):
    """A subclass gives the components. Any of them may have no spread."""

    provides = frozenset({Need.MOMENTS, Need.PROBABILITIES})

    def components(self, given: Given) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the weights, the means and the sds, each as (draw, component, element)."""
        raise NotImplementedError

    def moments(self, given: Given, centre: np.ndarray) -> np.ndarray:
        """Return the expectations of ``W - centre`` and of its square, as (draw, 2, element)."""
        weights, mean, sd = self.components(given)
        powers = [mean - centre, (mean - centre) ** 2 + sd**2]
        return np.stack([(weights * power).sum(axis=1) for power in powers], axis=1)

    def below(self, given: Given, at: np.ndarray) -> np.ndarray:
        """Return ``P(W <= at)``, from (threshold, element) to (draw, threshold, element)."""
        weights, mean, sd = (part[:, :, None] for part in self.components(given))
        with np.errstate(all="ignore"):
            chance = np.where(sd > 0, scipy.special.ndtr((at - mean) / sd), mean <= at)
        return (weights * chance).sum(axis=1)
