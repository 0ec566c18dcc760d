"""Sums over f(A) from a sample of its cells, each with its error: products, norms and least squares.

It may use `storage` and the transforms, and never changes a sketch.
"""
