"""The simulation of homes that play HLS or DASH."""
