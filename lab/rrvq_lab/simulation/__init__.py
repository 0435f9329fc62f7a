"""A deterministic simulation: the real code on a virtual clock, under faults that a seed picks."""
