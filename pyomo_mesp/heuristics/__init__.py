"""Good subsets without a proof: greedy choices, swaps and repair."""
