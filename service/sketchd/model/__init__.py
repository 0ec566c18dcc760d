"""What requests are made of, on both ends: addresses, batches, limits, and the library's refusals."""
