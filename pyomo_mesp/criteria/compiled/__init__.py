"""The criteria's compiled loops. Importing one of these modules loads or compiles it."""
