"""Readers of tables whose cells are text: CSV and its relatives, ARFF and spreadsheets.

It may use `tables` and `unpacking`, and no other reader.
"""
