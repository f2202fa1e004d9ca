"""The bound on a kriging variance from tables over small groups of candidates."""
