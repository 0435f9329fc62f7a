"""Alignment for a player, whose segments say which frames of which rendition are due."""
