"""Branch and bound for D-, A- and I-optimal designs, on whole numbers of runs."""
