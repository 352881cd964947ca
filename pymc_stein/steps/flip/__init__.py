"""Gibbs and Metropolis updates of single sites, or of two."""
