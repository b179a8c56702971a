"""The fits as CUDA kernels, and the CuPy code that launches them."""
