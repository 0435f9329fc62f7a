"""The way of a second into the local database, and from there to the headend."""
