"""Flips of indicators whose Gaussian coefficients are integrated out."""
