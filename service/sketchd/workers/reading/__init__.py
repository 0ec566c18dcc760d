"""The read path: frozen views, what a query may take, and the bytes of its answer.

It may use `writing`, to load what is committed.
"""
