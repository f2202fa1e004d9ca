"""Side constraints: how they are stored, presolved, relaxed, and checked for a chosen subset."""
