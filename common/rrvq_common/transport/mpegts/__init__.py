"""MPEG transport streams: packets, tables, checks, and the video inside."""
