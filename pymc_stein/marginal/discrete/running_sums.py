"""Sum over the totals that a density reads, in place of their last summands.

With survivors S and gains G, the next year reads only N = S + G. Over (S, N) the years form a chain
of tables of two sites, where (S, G) would need three. A total of many sites becomes a chain of
partial sums. Each new site is one old site plus or minus earlier ones, so states match one to one.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

import numpy as np
from pytensor.graph.basic import Variable
from scipy.sparse import csr_array

from pymc_stein.factors.supports import Support
from pymc_stein.marginal.discrete.coding import Bounds, Recoding, stacked
from pymc_stein.marginal.discrete.summation import NotSummable

Total = tuple[tuple[int, int], ...]
"""Some sites in their order, each with its sign. The first is added."""

_MOST_SUMMANDS = 200_000
"""The totals are read one at a time, and this many summands take about a second."""


class RunningSums(Recoding):
    """Raises ``NotSummable`` if the terms read no total.

    ``slacks`` are expressions that are never negative, such as a binomial's trials less its value.
    """

    name = "running sums"

    def __init__(
        self,
        ranges: Mapping[Variable, Support],
        point: Mapping[Variable, np.ndarray],
        terms: Sequence[Variable],
        slacks: Sequence[Variable],
    ) -> None:
        super().__init__(ranges, point)
        slopes = [slope for term in terms for slope in self._slopes(self._opened(term)).values()]
        if not all(np.isfinite(slope.data).all() for slope in slopes):
            raise NotSummable("a site has an infinite coefficient")
        self._choose(_totals(slopes))
        for slack in slacks:
            self._tighten(self._opened(slack))
        if not np.isfinite(self.bounds.lower).all():
            raise NotSummable("a difference of counts has no least value")

    def _choose(self, totals: list[Total]) -> None:
        """Go from the shortest total up, and let each take the place of its unused summands."""
        appearances = Counter(site for total in totals for site, _ in total)
        # Two sites fit in a table as they are, and their difference is seldom read by itself.
        totals = [total for total in totals if len(total) > 2 or total[1][1] > 0]
        if not totals:
            raise NotSummable("its terms read no total")
        old = np.column_stack([*self.bounds, np.clip(self.own.example, *self.bounds)])
        new = old.copy()
        rows: list[dict[int, int]] = [{site: 1} for site in range(self.own.size)]
        used: set[int] = set()
        for total in sorted(totals, key=lambda own: (len(own), min(k for _, k in own) < 0)):
            # A site that other totals read comes first, since the first stays as it is.
            summands = sorted(total, key=lambda own: (own[0] not in used, -appearances[own[0]]))
            partial: Counter[int] = Counter()
            reach = np.zeros(3)
            for site, sign in summands:
                reach += old[site] if sign > 0 else -old[site, [1, 0, 2]]
                if partial and site not in used:
                    rows[site] = {site: sign} | {k: -sign * c for k, c in partial.items() if c}
                    new[site] = reach
                    partial = Counter({site: 1})
                else:
                    partial.update({k: sign * c for k, c in rows[site].items()})
                used.add(site)
        lower, upper, example = new.T
        self._change(stacked(rows, self.own.size), Bounds(lower, upper), example)

    def _tighten(self, slack: Variable) -> None:
        """Bound the new sites of which an element of a slack reads just one."""
        slope = self._slopes(slack).get(slack)
        if slope is None or not self.evaluator.is_fixed(offset := self._offset(slack)):
            return
        slope = csr_array(slope @ self.matrix)
        slope.eliminate_zeros()
        rows = np.flatnonzero(np.diff(slope.indptr) == 1)
        site = slope.indices[slope.indptr[rows]]
        weight = slope.data[slope.indptr[rows]]
        offsets = np.broadcast_to(self.evaluator.fixed_value(offset), self.evaluator.shape(slack))
        limit = -offsets.ravel()[rows] / weight
        np.maximum.at(self.bounds.lower, site[weight > 0], np.floor(limit[weight > 0]))
        np.minimum.at(self.bounds.upper, site[weight < 0], np.ceil(limit[weight < 0]))
        np.maximum(self.bounds.upper, self.bounds.lower, out=self.bounds.upper)


def _totals(slopes: Iterable[csr_array]) -> list[Total]:
    """Return the distinct rows that add or subtract several sites, whatever their scale."""
    found: dict[Total, None] = {}
    summands = 0
    for slope in slopes:
        slope = csr_array(slope, copy=True)
        slope.eliminate_zeros()
        slope.sort_indices()
        if np.diff(slope.indptr).max(initial=0) < 2:
            continue
        summands += slope.nnz
        if summands > _MOST_SUMMANDS:
            raise NotSummable("its terms read too many totals")
        sites = slope.indices.tolist()
        for start, stop in pairwise(slope.indptr.tolist()):
            signs = slope.data[start:stop] / slope.data[start : start + 1]
            if signs.size > 1 and (np.abs(signs) == 1).all():
                found[tuple(zip(sites[start:stop], signs.astype(int).tolist()))] = None
    return list(found)
