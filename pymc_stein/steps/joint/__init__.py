"""Flips of indicators together with their coefficients."""
