"""Good subsets without a proof: greedy choices, swaps and crossover, and when each runs."""
