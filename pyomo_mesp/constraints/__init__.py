"""Side constraints: as written, presolved, relaxed for a node, and completed for a subset."""
