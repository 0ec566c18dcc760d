"""Rank-k factors of f(A), from products with it.

It may use `estimates`.
"""
