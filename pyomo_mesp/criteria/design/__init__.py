"""D-optimal design: ldet(prior + the sum of a a' over the chosen rows a)."""
