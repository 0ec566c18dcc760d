"""What a command prints and saves, and how it fails.

It uses nothing else of the command line.
"""
