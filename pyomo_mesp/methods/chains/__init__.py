"""The chain search, for an entropy with few variables chosen among many close candidates."""
