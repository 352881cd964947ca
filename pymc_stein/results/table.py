"""A pickled table names its class's module, so the class can still be imported from here."""

from pymc_stein.estimators.table import SummaryTable

__all__ = ["SummaryTable"]
