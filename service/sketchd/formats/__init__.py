"""Users' files to batches. `registry` lists the formats, and `files` is the way in.

The readers are in `delimited`, `structured` and `matrices`. They may use `tables`, which may use `unpacking`.
"""
