"""What headend and receiver must agree on.

Internal: docs/reference/api.md lists the public names.
"""
