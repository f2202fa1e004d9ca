"""Ways to finish a node without branching."""
