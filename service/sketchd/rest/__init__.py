"""The REST front end: HTTP in, one call on the catalog, HTTP out."""
