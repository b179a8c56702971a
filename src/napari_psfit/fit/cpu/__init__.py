"""The fits as Numba kernels."""
