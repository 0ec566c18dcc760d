"""The Valkey server that comes with sketchd: running it, and looking after its files.

It may use the rest of the store, which does not depend on it.
"""
