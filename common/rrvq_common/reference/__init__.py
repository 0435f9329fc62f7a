"""The reduced reference: digests, projections, their code, and how frames are announced."""
