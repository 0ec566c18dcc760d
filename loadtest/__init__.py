"""Bounded benchmarks and the fault run. Run each from the repository's root, as `python -m loadtest.NAME`."""

import os

# Before NumPy loads: every figure is for one BLAS thread, as a worker has.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
