"""Sparse matrices in plain JAX, with many of one pattern along the last axis."""
