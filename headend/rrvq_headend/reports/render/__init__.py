"""A finished report as text, JSON, CSV or HTML."""
