"""Cells in memory: summing, sorting and packing them, and the rates at which a full sketch keeps them.

It may use `jit`, and knows nothing of f or of queries.
"""
