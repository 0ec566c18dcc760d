"""Products and decompositions of rows, dense or sparse, that hold no state of a sketch.

It may use `jit` and the shared `linalg`.
"""
