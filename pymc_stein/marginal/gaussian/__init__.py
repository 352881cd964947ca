"""Gaussian coefficients behind indicators, integrated out by a Cholesky factor."""
