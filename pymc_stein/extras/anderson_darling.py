"""The limiting law of the Anderson-Darling statistic."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.special
import scipy.stats
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.dist_math import check_icdf_value
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Variable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_stein.extras.anderson_darling_law import from_log_odds, log_density, log_odds

_TINY = 1e-300
_HUGE = 1e300


class _Law(scipy.stats.rv_continuous):
    def _logpdf(self, z: np.ndarray) -> np.ndarray:
        return np.where(z > 0, log_density(np, np.clip(z, _TINY, _HUGE)), -np.inf)

    def _pdf(self, z: np.ndarray) -> np.ndarray:
        return np.exp(self._logpdf(z))

    def _logcdf(self, z: np.ndarray) -> np.ndarray:
        return scipy.special.log_expit(log_odds(np, np.maximum(z, _TINY)))

    def _logsf(self, z: np.ndarray) -> np.ndarray:
        return scipy.special.log_expit(-log_odds(np, np.maximum(z, _TINY)))

    def _cdf(self, z: np.ndarray) -> np.ndarray:
        return np.exp(self._logcdf(z))

    def _sf(self, z: np.ndarray) -> np.ndarray:
        return np.exp(self._logsf(z))

    def _ppf(self, p: np.ndarray) -> np.ndarray:
        return from_log_odds(np, scipy.special.logit(p))

    def _isf(self, p: np.ndarray) -> np.ndarray:
        return from_log_odds(np, -scipy.special.logit(p))

    def _stats(self) -> tuple[float, float, None, None]:
        return 1.0, 2 * np.pi**2 / 3 - 6, None, None


def _inverse(p: Variable) -> Variable:
    inside = pt.clip(p.astype("float64"), _TINY, 1 - 2.0**-53)
    return from_log_odds(pt, pt.log(inside) - pt.log1p(-inside))


def _positive(value: Variable) -> Variable:
    """Keep the tables' indices in range, whatever the value is."""
    return pt.switch((value > 0) & (value < np.inf), value.astype("float64"), 1.0)


def _odds(value: Variable) -> Variable:
    outside = pt.switch(value > 0, np.inf, -np.inf)
    return pt.switch((value <= 0) | (value >= np.inf), outside, log_odds(pt, _positive(value)))


class AndersonDarlingRV(SymbolicRandomVariable):
    """Draws by the inverse transform."""

    name = "anderson_darling"
    extended_signature = "[rng],[size]->[rng],()"
    _print_name = ("AndersonDarling", "\\operatorname{AndersonDarling}")

    @classmethod
    def rv_op(cls, *, size: Any = None, rng: Any = None) -> Variable:
        """Build the random variable."""
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        next_rng, uniform = pm.Uniform.dist(
            size=None if rv_size_is_none(size) else size, rng=rng
        ).owner.outputs
        return cls(inputs=[rng, size], outputs=[next_rng, _inverse(uniform)])(rng, size)


class AndersonDarling(PositiveContinuous):
    """The law of ``Σ Z_j² / (j (j + 1))``: the Anderson-Darling statistic of a large sample.

    It has no parameters. Its mean is 1, and its variance ``2 π² / 3 - 6``. It supports
    ``pm.logp`` with its gradient, ``pm.logcdf``, ``pm.icdf`` and ``pm.draw``.

    Attributes
    ----------
    scipy : frozen SciPy distribution
        The same law on NumPy arrays. Its ``sf`` gives p-values.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model():
    ...     a = ps.AndersonDarling("a")
    >>> round(float(ps.AndersonDarling.scipy.sf(2.4923672)), 6)
    0.05
    """

    rv_type = AndersonDarlingRV
    rv_op = AndersonDarlingRV.rv_op
    scipy = _Law(a=0.0, name="anderson_darling")()

    @classmethod
    def dist(cls, **kwargs: Any) -> Variable:
        """Return the distribution outside any model."""
        return super().dist([], **kwargs)

    def support_point(rv: Any, size: Any) -> Variable:
        """Return the mean."""
        return pt.ones(() if rv_size_is_none(size) else size)

    def logp(value: Any) -> Variable:
        """Return the log density."""
        return pt.switch((value > 0) & (value < np.inf), log_density(pt, _positive(value)), -np.inf)

    def logcdf(value: Any) -> Variable:
        """Return the log of the lower tail."""
        return -pt.softplus(-_odds(value))

    def logccdf(value: Any) -> Variable:
        """Return the log of the upper tail."""
        return -pt.softplus(_odds(value))

    def icdf(value: Any) -> Variable:
        """Return the quantile."""
        result = pt.switch(value <= 0, 0.0, pt.switch(value >= 1, np.inf, _inverse(value)))
        return check_icdf_value(result, value)
