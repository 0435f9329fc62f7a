"""The headend's certificate, and the tokens that it accepts."""
