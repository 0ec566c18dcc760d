"""Rows as the caller gave them: checking them, filling their gaps, and buffering small batches.

It may use `algebra` and the options.
"""
