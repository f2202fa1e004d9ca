"""The BQP (Boolean quadric polytope) bound.

It lifts the choices x to a semidefinite matrix, and so needs solvers of its own.
"""
