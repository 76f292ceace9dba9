"""The CUDA back end. Nothing here imports numba-cuda until it is chosen."""
