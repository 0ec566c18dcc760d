"""One file for each command, or for a family of them.

They may use `arguments` and `results`, and reach a server only through the client.
"""
