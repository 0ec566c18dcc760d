"""Answers in the data's own units, read off an engine's readout.

It may use `engines` and `algebra`, and never changes a sketch.
"""
