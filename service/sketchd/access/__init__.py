"""Who may do what: the same rules for REST and gRPC."""
