"""The CPU back end: kernels in LLVM IR on explicit vectors, called from numba."""
