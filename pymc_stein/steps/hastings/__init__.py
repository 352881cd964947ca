"""Metropolis-Hastings with any proposal."""
