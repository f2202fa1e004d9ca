"""Branch and bound for D-optimal designs, on whole numbers of runs."""
