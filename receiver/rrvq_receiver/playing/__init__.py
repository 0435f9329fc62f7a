"""A plain player of HLS and DASH: what it fetches, and what it has on screen at each moment."""
