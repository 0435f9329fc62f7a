"""A channel that is HLS or DASH: all its renditions, and their quality against the best."""
