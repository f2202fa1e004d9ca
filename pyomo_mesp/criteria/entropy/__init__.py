"""The entropy of the chosen variables, ldet C[S,S], and that of those left out."""
