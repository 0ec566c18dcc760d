"""The methods. Each turns scaled rows into a few rows or a Gram matrix, with bounds on what it has lost.

It may use `algebra` and the options, and knows nothing of time, means or buffers.
"""
