"""From what the user typed to options, specs and opened files.

It may use `results`.
"""
