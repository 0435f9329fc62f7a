"""The headend: channels, gRPC services, reports.

Internal: docs/reference/api.md lists the public names.
"""
