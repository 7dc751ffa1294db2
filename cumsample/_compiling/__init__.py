"""How we compile with Numba, and the vector type that the kernels use."""
