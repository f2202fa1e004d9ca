"""One file for each continuous solver."""
