"""The map of a damaged frame: each block's MSE against the reference."""
