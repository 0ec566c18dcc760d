"""Readers of tables whose cells have types: JSON, Parquet and Arrow.

It may use `tables` and `unpacking`, and no other reader.
"""
