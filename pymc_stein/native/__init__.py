"""What Numba needs: its cache, calls by address, and random streams."""
