"""The public API under its first name. These are the very objects of the package `rrvq`."""

from rrvq import Comparison, RrvqError, compare

__all__ = ["Comparison", "RrvqError", "compare"]
