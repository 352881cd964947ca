"""The table that ``summary`` returns."""

import html

import numpy as np
import pandas as pd

from pymc_stein.estimation.reasons import FIXED, footnotes
from pymc_stein.estimators import digits

_ERRORS = {
    "mean": "mcse_mean",
    "sd": "mcse_sd",
    "eti_lb": "mcse_lb",
    "eti_ub": "mcse_ub",
    "hdi_lb": "mcse_lb",
    "hdi_ub": "mcse_ub",
}
_EXACT = 1e-6
"""In sds. Constants that a model keeps in single precision leave an error of nearly this."""
_CONSTANT = 1e-13
"""A row whose relative spread is under this varies only by rounding."""


class SummaryTable(pd.DataFrame):
    """A DataFrame that holds every digit, and prints only those that mean something.

    Under the rows it prints why any of them has no gain.
    """

    @property
    def _constructor(self) -> type["SummaryTable"]:
        return SummaryTable

    def _numbers(self, name: str) -> np.ndarray:
        """Return a column, or NaN if a selection has left no single one of that name."""
        if list(self.columns).count(name) == 1 and self[name].dtype.kind == "f":
            return self[name].to_numpy(dtype=float, na_value=np.nan)
        return np.full(len(self), np.nan)

    def _is_exact(self, name: str) -> np.ndarray:
        """Tell in which rows the estimates behind a gain have no error but rounding."""
        limit = _EXACT * self._numbers("sd")
        if name == "gain_mean":
            return self._numbers("mcse_mean") <= limit
        # The ends of a count that are in no doubt are given just this gain.
        is_sure = np.isclose(self._numbers(name), digits.LARGEST_GAIN, rtol=1e-9)
        return is_sure | (np.maximum(self._numbers("mcse_lb"), self._numbers("mcse_ub")) <= limit)

    def _printed(self, name: str, values: np.ndarray) -> list[str]:
        if name in _ERRORS:
            errors = self._numbers(_ERRORS[name])
            return list(map(digits.to_error, values, errors, self._numbers("sd")))
        if name in ("gain_mean", "gain_eti"):
            return list(map(digits.gain, values, self._is_exact(name)))
        if name == "r_hat":
            return [f"{value:.2f}" for value in values]
        if name.startswith("mcse"):
            return [digits.significant(value, 2) for value in values]
        return list(map(digits.significant, values))

    def _shown(self) -> pd.DataFrame:
        shown = pd.DataFrame(self, copy=True)
        for k, (name, column) in enumerate(self.items()):
            if column.dtype.kind == "f":
                values = column.to_numpy(dtype=float, na_value=np.nan)
                shown.isetitem(k, np.array(self._printed(str(name), values), dtype=object))
        return shown

    def _footnotes(self) -> list[str]:
        """Explain only the rows and columns that are left after any selection, and no constant."""
        spread = np.maximum(self._numbers("sd"), self._numbers("mcse_mean"))
        is_constant = spread <= _CONSTANT * np.abs(self._numbers("mean"))
        left = set(self.index[~is_constant])
        return footnotes(
            {
                column: {row: why for row, why in own.items() if row in left and why != FIXED}
                for column, own in self.attrs.get("reasons", {}).items()
                if column in list(self.columns)
            }
        )

    def __repr__(self) -> str:
        text = self._shown().to_string(max_rows=pd.get_option("display.max_rows"))
        notes = []
        if lines := self._footnotes():
            notes = ["", *lines]
        return "\n".join([text, *notes])

    def _repr_html_(self) -> str | None:
        table = self._shown()._repr_html_()
        notes = "<br>".join(map(html.escape, self._footnotes()))
        # Without these classes, a notebook would set a label between dollar signs as a formula.
        under = f'<p class="tex2jax_ignore mathjax_ignore"><small>{notes}</small></p>'
        return table + under if table and notes else table
