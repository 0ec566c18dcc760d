"""A name that pickles of snapshot format 1 refer to."""


class Table:
    """`format1` reads its attributes."""
