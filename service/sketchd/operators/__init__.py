"""Learned sketches in the service: their training jobs, and their use."""
