"""A second's result, and its form in uploads and in storage."""
