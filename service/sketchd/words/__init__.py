"""Word vectors from plain text: co-occurrence counts, then the factors of their PMI."""
