"""Telling when the stream as a whole is at fault: from the first odd rows until it is sound again.

`detector` is the way in. It may use the monitor's `distances`, `gaps` and `kernels`.
"""
