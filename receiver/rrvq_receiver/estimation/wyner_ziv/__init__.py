"""The default profile's decoder: the reference's projections from syndromes and our own picture."""
