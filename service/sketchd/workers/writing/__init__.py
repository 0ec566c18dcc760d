"""The write path: apply a group of writes to a replica, and commit it with its receipts.

It may use `decoding`.
"""
