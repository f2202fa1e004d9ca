"""Turn a grid of cells into a table, and work out what the table's rows and columns mean.

Nothing in this package opens a file.
"""
