"""When the large neighbourhood search runs, and how much of the work it gets.

The usual heuristic swaps one variable of the subset at a time, which fails if the side constraints
make nearly every swap infeasible. The neighbourhood search finds its moves by small integer
programs instead, and is much slower. So it is used mainly when the constraints are *hard*. They
count as hard if the model has many other integer variables and the greedy subset is infeasible, or
if swaps were stuck and a brief *trial* of the neighbourhood search then found a better subset.

A step is *idle* if it does not improve the incumbent, which is the best solution so far. The
*patience* is the number of idle steps in a row that the search may take. *Work* is a deterministic
estimate of running time, in units of about a second. The *tree search* is branch and bound.
"""

from scipy.special import comb

from pyomo_mesp.heuristics.neighbourhoods import NeighbourhoodSearch
from pyomo_mesp.heuristics.primal import PrimalHeuristics
from pyomo_mesp.problem.criterion import FREE


class HardConstraintsParams:
    """The limits on the neighbourhood search's steps and work.

    Attributes:
        most_patience: The patience is four steps for each possible swap, but at most this, and at
            most a quarter of the number of subsets.
        brief_patience: The patience of a trial, and of the run that precedes a tree search.
        busy_share: The neighbourhood search's share of a tree search's work, while the constraints
            are hard and its patience lasts.
        idle_share: Its share otherwise. Once the idle steps exceed the patience, this share falls
            in inverse proportion to their number.
        idle_work: In a tree search, the patience also ends once the idle steps have taken this much
            work, or as much work as came before them if that is more.
        work_before_trial: In a tree search, a trial waits until this much work has been done, so
            that it cannot slow down a short proof.
    """

    most_patience = 500
    brief_patience = 25
    busy_share = 0.85
    idle_share = 0.05
    idle_work = 10.0
    work_before_trial = 1.0


class HardConstraints:
    """Detects hard constraints, and runs the neighbourhood search when they call for it.

    Attributes:
        found: Whether the constraints have been found to be hard.
    """

    def __init__(self, heuristics: PrimalHeuristics) -> None:
        self.heuristics = heuristics
        self.found = False
        self._search: NeighbourhoodSearch | None = None
        self._tested = False
        free = int((heuristics.state == FREE).sum())
        picks = heuristics.s - int((heuristics.state == 1).sum())
        subsets = int(min(comb(free, picks), 4 * HardConstraintsParams.most_patience))
        self._patience = max(
            min(4 * picks * (free - picks), subsets // 4, HardConstraintsParams.most_patience), 1
        )
        # ``_credit`` is the work that the neighbourhood search may still do. ``_counted`` is the
        # part of the tree search's other work for which it has already been given credit.
        self._credit = 0.0
        self._counted = 0.0

    def begin(self, thorough: bool) -> bool:
        """Run the neighbourhood search at once if the constraints are hard from the start.

        That is so if there are many other integer variables and the greedy subset is infeasible.
        It never runs if there are so many candidates that the heuristics work on small sets of them
        (``cores``). With ``thorough`` it gets its full patience, and otherwise a brief run.

        Returns:
            True if the search ran. False if it was not needed, or if no feasible subset was found.
        """
        heuristics = self.heuristics
        limits = heuristics.limits
        if heuristics.cores or not heuristics.master.projects_integers or heuristics.try_greedy():
            return False
        search = NeighbourhoodSearch(heuristics)
        if heuristics.incumbent.best is None:
            search.find_first(limits.with_grace())
        if heuristics.incumbent.best is None:
            return False
        self._search = search
        self.found = self._tested = True
        if thorough:
            self._run(search, self._patience)
        else:
            search.run(min(HardConstraintsParams.brief_patience, self._patience), limits.share(0.5))
        return True

    def after_swaps(self) -> None:
        """If swaps are stuck, run a trial. If the trial improves the incumbent, search in full."""
        if (search := self._search_if_stuck()) is not None:
            before = self.heuristics.incumbent.best
            search.run(
                min(HardConstraintsParams.brief_patience, self._patience), self.heuristics.limits
            )
            if self.heuristics.incumbent.best is not before:
                self.found = True
                self._run(search, self._patience)

    def between_nodes(self, total: float) -> None:
        """Give the neighbourhood search its share of the tree search's ``total`` work so far."""
        if (
            not (self.found or total > HardConstraintsParams.work_before_trial)
            or (search := self._search_if_stuck()) is None
        ):
            return
        others = total - search.spent
        share = self._share(search)
        self._credit += (others - self._counted) * share / (1.0 - share)
        self._counted = others
        while self._credit > 0 and not self.heuristics.limits.expired:
            self._credit -= search.step(self.heuristics.limits)
            self.found |= search.idle == 0
            if share == HardConstraintsParams.busy_share and self._share(search) < share:
                self._credit = 0.0

    def _share(self, search: NeighbourhoodSearch) -> float:
        """The share of the whole search's work that the neighbourhood search should get next."""
        patience = self._patience if self.found else HardConstraintsParams.brief_patience
        patient_work = max(HardConstraintsParams.idle_work, search.spent - search.idle_work)
        if self.found and search.idle < patience and search.idle_work < patient_work:
            return HardConstraintsParams.busy_share
        return HardConstraintsParams.idle_share * min(patience / max(search.idle, 1), 1.0)

    def _search_if_stuck(self) -> NeighbourhoodSearch | None:
        """The neighbourhood search, or None if there is no reason for one.

        Whether swaps are stuck is tested only once, at the first call that has an incumbent.
        """
        if not self._tested and self.heuristics.incumbent.best is not None:
            self._tested = True
            if self.heuristics.is_stuck():
                self._search = NeighbourhoodSearch(self.heuristics)
        return self._search

    def _run(self, search: NeighbourhoodSearch, patience: int) -> None:
        """Search with this patience, and then optimise the best subset's other variables."""
        heuristics = self.heuristics
        search.run(patience, heuristics.limits)
        best = heuristics.incumbent.best
        instance = heuristics.master.instance
        if best is not None and instance.program.gain[instance.n :].any():
            # A step fixes some of the other variables, so their values may not be optimal for the
            # subset. Offering the subset again solves for them.
            heuristics.offer(best.z[: instance.n] > 0)
