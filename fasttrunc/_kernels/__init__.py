"""Numba kernels. They take arrays and know nothing of regions, results or data frames."""
