"""Recommendations and nearest neighbours.

It may use `engines` and all below that.
"""
