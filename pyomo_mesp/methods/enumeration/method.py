"""Enumeration as an exact method.

Its work can be predicted from the number of subsets. So it waits while the other methods use a
share of that work, and if they have not finished by then, it takes every turn until it is done.

Several *exact methods* take turns at one problem, and each could make the proof alone. The *tree*
is the method that does branch and bound on the relaxations. The *incumbent* is the best feasible
subset found so far. A *state* marks each variable as chosen (1), left out (0) or ``FREE``. A *row*
is a linear constraint. *Work* is an estimate of computing time, in units of about a second.
"""

import numpy as np

from pyomo_mesp.methods.enumeration.counting import CountingParams, count_subsets
from pyomo_mesp.methods.enumeration.listing import SubsetListing
from pyomo_mesp.methods.errors import GaveUp
from pyomo_mesp.methods.interface import ExactMethod, MethodContext, MethodProgress
from pyomo_mesp.problem.certificate import CertificateParams
from pyomo_mesp.problem.criterion import FREE
from pyomo_mesp.support.arrays import Mask
from pyomo_mesp.support.errors import Overdue
from pyomo_mesp.support.jit.loader import ENUMERATION_CODE
from pyomo_mesp.support.work import done


class EnumerationParams:
    """When enumeration starts.

    Attributes:
        head_start: The other methods first get this share of the work that enumeration would take.
        counting_after: If the subsets are too many, those that meet the linear rows may still be
            few enough. They are counted once the search has done this much work.
        loading_share: Its compiled code is small, so it is loaded after this share of the work
            that justifies loading the code of the other methods.
        root_work: About the work of the tree's root, for each free variable cubed. The root cannot
            be interrupted, so it counts towards the head start before it has begun.
    """

    head_start = 0.2
    counting_after = 0.4
    loading_share = 0.1
    root_work = 1e-8


class Enumeration(ExactMethod):
    """Considers the whole problem, and then what is left of it after the first node."""

    name = "enumeration"

    def __init__(self, context: MethodContext) -> None:
        super().__init__(context)
        self._began = done()
        self._nodes_at_start = context.state.totals.nodes
        self._listing: SubsetListing | None = None
        # Whether any node had been expanded when the subsets were last counted.
        self._after_root: bool | None = None
        # The state whose subsets would be listed, their number, and whether that number is of the
        # subsets that meet the linear rows.
        self._state = context.root.state
        self._count = np.inf
        self._rows_counted = False

    @np.errstate(all="ignore")
    def is_ready(self) -> bool:
        """Whether the subsets are few enough to list, and the others have had their head start.

        It also needs its compiled code, and few enough free variables for n by n matrices. It waits
        for the first node unless ``context.before_root``. A yes also sets up the listing.
        """
        workspace = self.context.workspace
        after_root = self.context.state.totals.nodes > self._nodes_at_start
        if after_root != self._after_root:
            self._after_root = after_root
            self._state = self.context.state.common_state()
            self._count = count_subsets(workspace.master.instance, self._state)
            self._rows_counted = False
        free = int((self._state == FREE).sum())
        if free > CertificateParams.max_dense_order or not (after_root or self.context.before_root):
            return False
        root_work = 0.0 if after_root else EnumerationParams.root_work * float(free) ** 3
        if not self._is_due(root_work):
            return False
        limits = workspace.limits
        if not ENUMERATION_CODE.wanted(limits, root_work, EnumerationParams.loading_share):
            return False
        listing = SubsetListing(workspace.master, self._state, workspace.problem.twins)
        if self._count > CountingParams.most_subsets:
            self._count = listing.count(limits)
            self._rows_counted = True
        if self._count <= CountingParams.most_subsets:
            self._listing = listing
        return self._listing is not None

    def _is_due(self, root_work: float) -> bool:
        """Whether it is time to list the subsets or, if they are too many, to count them.

        They are counted only if the model has rows, and only once for each state. ``root_work`` is
        the predicted work of the tree's root, which counts towards the head start.
        """
        elapsed = done() - self._began
        if self._count <= CountingParams.most_subsets:
            head_start_each = EnumerationParams.head_start * CountingParams.work_per_subset
            return elapsed + root_work >= head_start_each * self._count
        has_rows = self.context.workspace.master.program.rows > 0
        return has_rows and not self._rows_counted and elapsed > EnumerationParams.counting_after

    def progress(self) -> MethodProgress:
        return MethodProgress(preparing=True, urgent=True)

    @np.errstate(all="ignore")
    def step(self, work: float) -> None:
        """List one batch of subsets, which takes a few milliseconds."""
        listing = self._listing
        assert listing is not None
        listing.step(lambda: self.context.workspace.target, self._evaluate)
        if listing.finished:
            self.declare_proof()
        elif listing.hopeless:
            raise GaveUp("Too many subsets passed its quick tests and then failed the full check.")

    def _evaluate(self, chosen: Mask, bound: float) -> bool:
        """Close one subset, and return whether it improved the incumbent."""
        workspace = self.context.workspace
        totals = workspace.try_to_evaluate(chosen.astype(np.int8), bound)
        # Stopping or giving up leaves the subset open, since the tree's nodes still hold it.
        if workspace.limits.expired:
            raise Overdue
        if totals is None or totals.undecided:
            raise GaveUp("The other variables could not be solved for at one subset.")
        self.context.state.totals = self.context.state.totals.plus(totals)
        return not totals.rejected
