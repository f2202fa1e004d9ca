"""The penalty on violated constraints, which the plain and the compiled tabu search both use."""


class PenaltyParams:
    """A tabu search may cross infeasible subsets, at a penalty for each unit of violation.

    Attributes:
        feasible: A total violation up to this counts as none.
        relief: The penalty is divided by this after each step at a feasible subset.
        growth: It is multiplied by this after each step at an infeasible one.
        least: Its lower limit.
        most: Its upper limit.
    """

    feasible = 1e-9
    relief = 1.2
    growth = 1.3
    least = 1e-3
    most = 1e6
