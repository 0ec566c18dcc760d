"""Readers of files that hold a bare matrix: npy, npz, Matrix Market and svmlight.

It may use `tables` and `unpacking`, and no other reader.
"""
