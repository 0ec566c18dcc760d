"""Users' files to batches. `registry` lists the formats, and `files` is the way in."""
