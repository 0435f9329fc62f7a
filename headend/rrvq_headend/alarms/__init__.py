"""Alarms: what is wrong now, and who is told of it."""
