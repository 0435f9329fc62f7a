"""The gRPC services, and the limits on their callers."""
