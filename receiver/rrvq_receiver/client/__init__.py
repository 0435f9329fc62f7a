"""The calls to the headend's reference service, and their budget."""
