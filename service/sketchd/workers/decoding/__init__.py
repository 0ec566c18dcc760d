"""From a request's body to a batch, in a process of its own where that is slow.

It may use `ipc`.
"""
