"""Finite Markov chains, solved exactly."""
