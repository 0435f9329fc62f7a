"""The receiver agent. Internal: docs/reference/api.md lists the public names."""
