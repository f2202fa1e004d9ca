"""Node solvers: a few warm-started steps, just enough to prune a node or to branch on it well."""
