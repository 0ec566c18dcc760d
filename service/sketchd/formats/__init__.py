"""Bytes and files to batches, and answers to bytes."""
