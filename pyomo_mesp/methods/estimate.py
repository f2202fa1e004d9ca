"""Estimating the work that a branch and bound still needs, from how its bound has fallen.

*Work* is an estimate of computing time, in units of about a second. The *target* is the value to
which the bound must fall for a proof.
"""

from bisect import bisect
from math import inf, log2


class EstimateParams:
    """The tuning of ``BoundHistory``.

    Attributes:
        least_entries: There is no estimate until the history has this many entries.
        hastening: A search closes the last part of its gap faster than the earlier parts. It is
            taken to need only this share of the doublings that its pace so far suggests.
        least_doublings: The estimate is never below this many doublings of the work.
        most_doublings: Nor is it above this many, which keeps it finite.
    """

    least_entries = 4
    hastening = 0.8
    least_doublings = 0.1
    most_doublings = 60.0


class BoundHistory:
    """A method's bound against its work.

    The estimate assumes that each further doubling of the work lowers the bound by as much as the
    latest doubling did.

    Attributes:
        entries: Pairs of the work so far and the bound, in the order of time.
    """

    def __init__(self) -> None:
        self.entries: list[tuple[float, float]] = []

    def record(self, spent: float, bound: float) -> None:
        self.entries.append((spent, bound))

    def work_to_reach(self, target: float, spent: float) -> float | None:
        """The further work until the bound reaches the target, when ``spent`` has been done.

        It is None if there are too few entries, if the target is -inf, or if the bound has not
        fallen by a finite amount over about the latest half of the work.
        """
        entries = self.entries
        if len(entries) < EstimateParams.least_entries or target == -inf:
            return None
        earlier_work, earlier_bound = entries[max(bisect(entries, (spent / 2,)) - 1, 0)]
        latest_bound = entries[-1][1]
        fall = earlier_bound - latest_bound
        if not 0 < fall < inf:
            return None
        gap = latest_bound - target
        doublings = EstimateParams.hastening * log2(spent / earlier_work) * gap / fall
        doublings = max(doublings, EstimateParams.least_doublings)
        return spent * (2.0 ** min(doublings, EstimateParams.most_doublings) - 1.0)
