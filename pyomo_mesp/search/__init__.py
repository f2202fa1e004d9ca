"""The proof: the tree, the searches that race it, variable fixing, workers and checkpoints."""
