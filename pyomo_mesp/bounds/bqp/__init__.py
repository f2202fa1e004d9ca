"""The BQP bound, which lifts x to a matrix and so brings its own solvers."""
