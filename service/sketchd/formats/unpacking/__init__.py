"""From a path or a body to bytes and text: compression, archives, folders and encodings.

It knows of no format but by the registry.
"""
