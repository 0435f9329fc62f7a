"""Keeps the stream and the worst picture of each incident, and uploads them if asked to."""
