"""Workers hold sketches in memory. They are caches of Redis, and so may die, move or forget at any time.

`pools` runs each `worker`. That may use `history`, `slots`, `reading`, `writing` and `decoding`, and each of these
only those after it.
"""
