"""The gRPC front end: a message in, one call on the catalog, a message out."""
