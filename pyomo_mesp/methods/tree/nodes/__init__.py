"""Node solvers, which take only enough steps to prune a node of the tree or to branch well."""
