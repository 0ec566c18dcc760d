"""What all tables share once they are read: choosing columns, and making numbers, ids and times of cells.

It may use `unpacking`, and no reader.
"""
