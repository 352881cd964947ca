"""Metropolis-Hastings with multiplicative moves."""
