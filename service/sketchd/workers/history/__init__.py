"""Each sketch's recent past, worked out in a worker's spare time.

It may use `writing`.
"""
