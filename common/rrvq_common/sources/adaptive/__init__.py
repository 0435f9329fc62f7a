"""Adaptive streaming: HLS and DASH behind the same types."""
