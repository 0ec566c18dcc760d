"""What all compiled loops are built with: the decorator, its cache on disk, and vector instructions.

It uses nothing else of the library. The private parts of numba are used here alone.
"""
