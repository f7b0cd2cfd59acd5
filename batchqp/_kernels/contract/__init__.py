"""What Python and the kernels must agree on. Nothing here imports Numba."""
