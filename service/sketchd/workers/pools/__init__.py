"""The front end's side: starting workers, calling them, and replacing those that die.

It may use `ipc`, and a worker only by its calls.
"""
