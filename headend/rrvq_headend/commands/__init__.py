"""The commands that run at the headend."""
