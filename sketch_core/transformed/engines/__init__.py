"""The methods. Each takes updates within its budget, and offers a sample of the cells.

It may use `factoring`, `estimates` and `storage`.
"""
