"""Redis, where every acknowledged write lives."""
