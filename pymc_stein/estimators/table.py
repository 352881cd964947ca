"""The table that ``summary`` returns."""

import html

import pandas as pd

from pymc_stein.estimation.reasons import footnotes


class SummaryTable(pd.DataFrame):
    """A DataFrame that holds every digit, and prints only those that mean something.

    Under the rows it prints why any of them has no gain.
    """

    @property
    def _constructor(self) -> type["SummaryTable"]:
        return SummaryTable

    def _shown(self) -> pd.DataFrame:
        def short(column: pd.Series) -> pd.Series:
            name = str(column.name)
            digits = 2 if name.startswith(("mcse", "gain")) else 4
            if column.dtype.kind != "f":
                return column
            if name == "r_hat":
                return column.map("{:.2f}".format)
            rounded = column.map(lambda value: float(f"{value:.{digits}g}"))
            return rounded.map("{:.5g}".format)

        return pd.DataFrame(self).apply(short)

    def _footnotes(self) -> list[str]:
        """Explain only the rows and columns that are left after any selection."""
        left = set(self.index)
        return footnotes(
            {
                column: {label: reason for label, reason in own.items() if label in left}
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
