"""Independent draws by acceptance and rejection."""

import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc import Model
from pymc.pytensorf import compile as compile_with_updates
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_stein.factors.sites import is_discrete
from pymc_stein.graph.layout import Layout
from pymc_stein.graph.program import Program
from pymc_stein.graph.rewriting import defined_everywhere
from pymc_stein.messages import positive_integer, progress
from pymc_stein.model.log_density import free_shapes, join
from pymc_stein.model.lookup import require_model
from pymc_stein.model.natural import natural_density
from pymc_stein.traces.containers import SAMPLE_DIMS, rebuild

_BATCH = 20_000


def rejection_sample(
    proposal: Any,
    log_bound: float,
    *,
    draws: int = 1000,
    chains: int = 1,
    model: Model | None = None,
    random_seed: Any = None,
    max_proposals: int = 10_000_000,
    progressbar: bool = True,
) -> Any:
    """Draw independently from a small model, by accepting each proposal with chance ``p / (c q)``.

    Parameters
    ----------
    proposal : distribution, or dict of distributions by variable or name
        A ``pm.X.dist(...)`` or a frozen SciPy distribution for each free variable, on its natural
        scale. It must reach wherever the model has mass.
    log_bound : float
        ``log c``: at least the largest ``log p - log q``, where ``p`` is prior times likelihood.
    draws, chains, model, random_seed, progressbar
        As for ``pm.sample``.
    max_proposals : int
        Give up after so many.

    Returns
    -------
    InferenceData or DataTree
        Its ``sample_stats`` has ``proposals``, the number that each draw took, and the attribute
        ``acceptance_rate``.

    Raises
    ------
    ValueError
        If a proposal breaks the bound, or too few are accepted.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_stein as ps
    >>> with pm.Model():
    ...     x = pm.Beta("x", 2.0, 2.0)
    ...     idata = ps.rejection_sample(pm.Uniform.dist(), np.log(1.5), draws=5000, random_seed=1)
    >>> round(idata.sample_stats.attrs["acceptance_rate"], 1)
    0.7
    """
    model = require_model(model, "rejection_sample")
    shape = (positive_integer("chains", chains), positive_integer("draws", draws))
    if not isinstance(log_bound, numbers.Real) or not np.isfinite(log_bound):
        raise ValueError(f"log_bound must be a finite number, not {log_bound!r}.")
    rng = np.random.default_rng(random_seed)
    shapes = free_shapes(model)
    if not isinstance(proposal, Mapping) and len(model.free_RVs) == 1:
        proposal = {model.free_RVs[0].name: proposal}
    named = (
        {getattr(k, "name", k): v for k, v in proposal.items()}
        if isinstance(proposal, Mapping)
        else {}
    )
    if set(named) != {rv.name for rv in model.free_RVs}:
        raise ValueError(
            f"proposal must be a dict with one distribution for each of {model.free_RVs}."
        )
    size = sum(int(np.prod(shapes[name])) for name in named)
    count = max(
        min(_BATCH, 2_000_000 // max(size, 1), positive_integer("max_proposals", max_proposals)), 1
    )
    sources = {
        rv.name: _Proposal(rv, named[rv.name], (count, *shapes[rv.name]), rng)
        for rv in model.free_RVs
    }
    example = {name: source.draw()[0][0] for name, source in sources.items()}
    density = natural_density(model, example, extra=model.deterministics)
    needed = shape[0] * shape[1]
    found = []
    batches = _batches(sources, density, float(log_bound), count, rng, needed, max_proposals, found)
    for _ in progress(batches, 100, "Proposing", progressbar):
        pass
    place, rows = (np.concatenate(part)[:needed] for part in zip(*found))
    return _trace(
        model, density, rows.reshape(*shape, -1), np.diff(place, prepend=-1).reshape(shape)
    )


class _Proposal:
    """Batches of one variable's proposals, with their log densities."""

    def __init__(
        self, rv: Variable, law: Any, shape: tuple[int, ...], rng: np.random.Generator
    ) -> None:
        self._law = law
        self._shape = shape
        self._rng = rng
        if isinstance(law, Variable) and law.owner is not None:
            # A copy with generators of its own leaves the user's distribution as it was.
            law = clone_replace(
                law,
                {
                    v: v.clone()
                    for v in ancestors([law])
                    if isinstance(v.type, RandomType) and not v.owner
                },
            )
            many = pm.distributions.shape_utils.change_dist_size(
                law, shape[: len(shape) - law.ndim], expand=True
            )
            self._sampler = compile_with_updates(
                [], many, random_seed=int(rng.integers(2**63)), mode="FAST_COMPILE"
            )
            value = pt.tensor("value", dtype=law.dtype, shape=shape[1:])
            layout = Layout({value: np.zeros(shape[1:])})
            self._logp = Program(layout, defined_everywhere([pm.logp(law, value).sum()]))
        elif not hasattr(law, "rvs"):
            raise TypeError(
                f"The proposal for {rv.name!r} must be a pm.X.dist(...) or a frozen SciPy law."
            )
        values = self.draw()[0]
        if values.shape != shape or (values.dtype.kind != "f") != is_discrete(rv):
            kind = "discrete" if is_discrete(rv) else "continuous"
            raise ValueError(
                f"The proposal for {rv.name!r} must be {kind}, with the shape {shape[1:]}."
            )

    def draw(self) -> tuple[np.ndarray, np.ndarray]:
        law = self._law
        count = self._shape[0]
        if isinstance(law, Variable):
            values = self._sampler()
            return values, self._logp(values.reshape(count, -1))[:, 0]
        values = law.rvs(size=count if hasattr(law, "dim") else self._shape, random_state=self._rng)
        logs = law.logpmf(values) if hasattr(law, "logpmf") else law.logpdf(values)
        return values, logs.reshape(count, -1).sum(axis=1)


def _batches(
    sources: dict[str, _Proposal],
    density: Program,
    log_bound: float,
    count: int,
    rng: np.random.Generator,
    needed: int,
    most: int,
    found: list[tuple[np.ndarray, np.ndarray]],
) -> Iterator[None]:
    """Add the accepted proposals' numbers and values to ``found``. Yield for each per cent done."""
    accepted = shown = 0
    for tried in range(0, most, count):
        values, logs = zip(*(source.draw() for source in sources.values()))
        rows = join(density.layout, dict(zip(sources, values)), count)
        results = density(rows)
        log_ratio = np.nan_to_num(results[:, 0] - sum(logs), nan=-np.inf, neginf=-np.inf)
        # A tight bound can be missed by the rounding in a model's float32 constants.
        if log_ratio.max() > log_bound + 1e-6:
            raise ValueError(
                f"The bound is broken: log p - log q reached {log_ratio.max():.6g}, above "
                f"log_bound = {log_bound:.6g}. Raise it, or use a proposal with heavier tails."
            )
        kept = np.flatnonzero(log_ratio - log_bound > -rng.standard_exponential(count))
        found.append((tried + kept, np.column_stack([rows[kept], results[kept, 2:]])))
        accepted += kept.size
        if accepted >= needed:
            return
        yield from [None] * (100 * accepted // needed - shown)
        shown = 100 * accepted // needed
        if (accepted + 10) * most < needed * (tried + count) / 2:
            break
    raise ValueError(
        f"{accepted or 'None'} of {tried + count:,} proposals were accepted, which cannot give "
        f"{needed} draws within max_proposals = {most:,}. Lower log_bound, or propose more closely."
    )


def _trace(model: Model, density: Program, rows: np.ndarray, proposals: np.ndarray) -> Any:
    shapes = [value.shape for value in density.layout.point.values()] + density.shapes[2:]
    parts = np.split(rows, np.cumsum([int(np.prod(shape)) for shape in shapes]), axis=2)
    coords: dict[str, Any] = dict(zip(SAMPLE_DIMS, map(np.arange, proposals.shape)))
    stats = xr.Dataset(
        {"proposals": (SAMPLE_DIMS, proposals)},
        coords,
        {"acceptance_rate": float(1 / proposals.mean())},
    )
    variables = {}
    for var, shape, part in zip(model.free_RVs + model.deterministics, shapes, parts):
        named = model.named_vars_to_dims.get(var.name) or [None] * len(shape)
        dims = [dim or f"{var.name}_dim_{k}" for k, dim in enumerate(named)]
        coords |= {dim: list(model.coords.get(dim) or range(n)) for dim, n in zip(dims, shape)}
        variables[var.name] = (
            [*SAMPLE_DIMS, *dims],
            part.reshape(*proposals.shape, *shape).astype(var.dtype),
        )
    return rebuild(None, {"posterior": xr.Dataset(variables, coords), "sample_stats": stats})
