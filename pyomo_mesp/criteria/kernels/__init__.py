"""The heuristics' compiled loops. Importing one of these modules loads or compiles it."""
