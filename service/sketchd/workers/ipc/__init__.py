"""Messages and shared memory between our own processes.

It uses nothing else of the workers.
"""
