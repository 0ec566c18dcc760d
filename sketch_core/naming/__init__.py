"""Callers' own ids for rows and columns. Only `table` loads the compiler, so a client can use the rest."""
