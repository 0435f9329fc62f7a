"""Pictures, their blocks and their timestamps."""
