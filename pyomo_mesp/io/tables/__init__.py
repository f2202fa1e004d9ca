"""From a grid of cells to a table, and from a table to its meaning. Nothing here opens a file."""
