"""Means, variances, probabilities, quantiles and densities, with their controls."""
