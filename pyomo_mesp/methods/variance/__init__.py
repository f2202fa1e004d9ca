"""Branch and bound for a kriging variance, with the variance tables as its bound."""
