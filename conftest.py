import os

# Before NumPy loads: tests run in parallel and beside servers, where BLAS threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
