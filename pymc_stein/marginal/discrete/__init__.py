"""Blocks of discrete variables, summed out by variable elimination."""
