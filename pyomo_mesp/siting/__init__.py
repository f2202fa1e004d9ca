"""Adding stations to a network: a kernel from its readings, and a grid of candidates."""
