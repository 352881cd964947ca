"""Choose the variables to integrate out, and say why the other normal ones are not."""

from collections.abc import Iterator, Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_stein.factors.sites import is_discrete
from pymc_stein.graph.ops import is_foreign, op_name
from pymc_stein.graph.program import NotCovered
from pymc_stein.graph.variables import observations
from pymc_stein.marginal.block import Block, Declined
from pymc_stein.marginal.gaussian.effects.block import GaussianEffects
from pymc_stein.marginal.gaussian.effects.least_squares import TooDear
from pymc_stein.marginal.gaussian.effects.system import ZERO_SUM
from pymc_stein.marginal.gaussian.refusal import NotGaussian, largest_proved
from pymc_stein.marginal.terms import NO_USABLE_START, ModelTerms

_EFFECTS = {"NormalRV", "MvNormalRV", ZERO_SUM, "RandomWalkRV", "AutoRegressiveRV"}
"""These may be normal, and have proper laws. The system proves the first from their densities."""
_READERS = _EFFECTS | {"LogNormalRV"}


def _is_among(rv: Variable, families: set[str]) -> bool:
    return op_name(rv) in families and not is_foreign(rv.owner)


def find_effects(terms: ModelTerms, widenings: int) -> Iterator[Block | Declined]:
    """Yield the largest block of Gaussian effects that can be proved, and the other normal ones."""
    if not any(_is_among(rv, _READERS) for rv in observations(terms.model)):
        return
    rvs = [rv for rv in terms.model.free_RVs if _is_among(rv, _EFFECTS)]
    block, reasons = largest_proved(rvs, lambda left: _proved(terms, left, informed=True))
    if block is not None:
        yield block
    yield from (Declined([rv], reason) for rv, reason in reasons.items())


def effects_over(terms: ModelTerms, rvs: Sequence[Variable]) -> Block:
    """Return the block of just these variables, or refuse by name."""
    try:
        return _proved(terms, list(rvs), informed=False)
    except NotGaussian as refusal:
        name = (refusal.culprits or rvs)[0].name
        raise ValueError(
            f"{name!r} is continuous, and cannot be integrated out: {refusal}."
        ) from None


def _proved(terms: ModelTerms, rvs: list[Variable], informed: bool) -> GaussianEffects:
    for rv in rvs:
        if reason := _objection(terms, rv):
            raise NotGaussian(reason, [rv])
    if informed and (unseen := _uninformed(terms, rvs)):
        raise NotGaussian("no normal observation has it in its mean", unseen)
    try:
        with np.errstate(all="ignore"):
            return GaussianEffects(terms, rvs)
    except TooDear:
        raise NotGaussian("the effects' covariance would cost too much to factor") from None
    except NotCovered as op:
        raise NotGaussian(f"the terms that read it hold {op}, which needs compiling") from None
    except (*NO_USABLE_START, TypeError):
        raise NotGaussian("the terms that read it have no fixed value at the start") from None


def _objection(terms: ModelTerms, rv: Variable) -> str | None:
    """Return what rules a variable out before any density has been written."""
    model = terms.model
    transform = getattr(model.rvs_to_transforms.get(rv), "name", None)
    if not _is_among(rv, _EFFECTS):
        return "its prior is not normal"
    if transform != ("zerosum" if op_name(rv) == ZERO_SUM else None):
        return "its transform changes its range"
    if rv.dtype != "float64" or 0 in rv.type.shape:
        return "it is empty, or in single precision"
    for reader in terms.readers([rv]):
        if reader in model.potentials:
            return f"the potential {reader.name} reads it"
        if not _is_among(reader, _READERS):
            return f"{reader.name} reads it, and is not normal"
        if sites := [
            v.name for v in model.free_RVs if is_discrete(v) and v in terms.parents(reader)
        ]:
            return f"{reader.name} also reads {sites[0]}, which is discrete"
    return None


def _uninformed(terms: ModelTerms, rvs: list[Variable]) -> list[Variable]:
    """Return the variables that no chain of shared terms leads from to an observation.

    Such a one, as the mean of the effects in a logistic model, is not worth a block.
    """
    reached = set(observations(terms.model))
    left = list(rvs)
    while found := [rv for rv in left if not reached.isdisjoint(terms.readers([rv]))]:
        reached.update(terms.readers(found))
        left = [rv for rv in left if rv not in found]
    return left
