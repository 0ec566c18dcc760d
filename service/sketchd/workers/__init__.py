"""Workers hold sketches in memory. They are caches of Redis, and so may die, move or forget at any time."""
