"""The compiled loops of the branch and bound for designs. Their symbols are defined here.

A design gives each *candidate* i a number x_i of *runs*, between the limits lo_i and up_i, and s
runs in all. Its m by m information matrix is M(x) = R'R + ridge I + the sum of x_i a_i a_i'. The
a_i are the rows of A, and R is called ``root``. The design maximises f(M) + g'x, where g holds
linear gains. For a D-optimal design f is the log-determinant, ldet M. For an A- or I-optimal design
it is -trace L'M^-1 L, where L is lower triangular. An L with no columns selects the first case.

The *target* is the value that a design must beat.
"""

# Numba's types for a vector and for a matrix of floats, for use in signatures.
VECTOR = "f8[::1]"
MATRIX = "f8[:, ::1]"
