"""Metropolis that jumps straight to its next change."""
