"""The reference streams: reading each, and keeping what receivers will ask about it."""
