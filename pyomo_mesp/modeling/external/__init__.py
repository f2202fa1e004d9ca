"""Using other Pyomo solvers, for the continuous relaxation and for the integer search."""
