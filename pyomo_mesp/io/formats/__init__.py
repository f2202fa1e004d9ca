"""From the bytes of a file, in any format, to a grid of cells or a table."""
