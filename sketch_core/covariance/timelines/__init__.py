"""Which rows count, and at what weight: the clock, fading, windows, and the segments that they are made of.

It may use `ingest`, `engines` and `algebra`.
"""
