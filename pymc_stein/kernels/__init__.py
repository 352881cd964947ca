"""The compiled moves, on NumPy and Numba alone."""
