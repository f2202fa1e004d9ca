"""The readers of each file format, which turn a file's bytes into a grid of cells or a table."""
