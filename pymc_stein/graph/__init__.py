"""Evaluate, rewrite and compile any PyTensor graph."""
