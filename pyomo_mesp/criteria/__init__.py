"""The objectives that give each subset a value: a folder for each, and one for weighted sums."""
