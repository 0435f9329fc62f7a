"""Measures a copy: pictures that are not expected to be identical with the reference's."""
