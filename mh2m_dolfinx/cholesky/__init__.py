"""Sparse Cholesky factorisation of several like matrices at once, one in each SIMD lane."""
