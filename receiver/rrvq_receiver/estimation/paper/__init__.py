"""The published method, as the profile `paper`."""
