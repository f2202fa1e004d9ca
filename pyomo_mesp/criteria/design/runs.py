"""Building a D-optimal design, and the case in which each candidate run is a single row of A.

The value of a design with m parameters is the log-determinant (ldet) of its information, which is
the prior plus a a' for each chosen row a. Let G be the information if all n rows are chosen, and H
= A G^-1 A' the hat matrix. Leaving out the rows T gives the value ldet G + ldet (I - H)[T,T]. That
is an entropy under the covariance I - H, so every bound on entropy applies. The base classes
document the methods.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import qr

from pyomo_mesp.criteria.design.counted import with_repeats
from pyomo_mesp.criteria.design.criterion import DOptimality, basis_of
from pyomo_mesp.criteria.design.data import DesignData
from pyomo_mesp.criteria.design.dual import DualDesign, DualForm
from pyomo_mesp.criteria.design.gains import RowSteps, RowSwaps
from pyomo_mesp.criteria.entropy.criterion import relax_matrix
from pyomo_mesp.criteria.minors import minor_scorer
from pyomo_mesp.problem.capabilities import (
    Scorer,
)
from pyomo_mesp.problem.criterion import FREE, Criterion, State
from pyomo_mesp.problem.gains import Steps, Swaps
from pyomo_mesp.problem.structures import (
    DesignRows,
    Minors,
    PrincipalMinors,
    RowInformation,
)
from pyomo_mesp.relaxations.base import Recipe, Relaxation
from pyomo_mesp.relaxations.complement import Mirror
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS


class RowDesignParams:
    """The sizes up to which a design is worth treating as an entropy.

    Attributes:
        most_for_minors: The most free candidates for which enumeration forms an n by n matrix.
        most_for_entropy_bounds: The bounds on I - H are tried with up to this many free candidates,
            or 4 m if that is more. With more candidates they are slow, and do not beat the natural
            bound ldet(prior + A' Diag(x) A).
    """

    most_for_minors = 2000
    most_for_entropy_bounds = 120


def d_optimal(
    candidates: Any,
    prior: Any = None,
    repeats: Any = 1,
    formula: Any = None,
    matrices: Any = None,
    done: Any = None,
) -> Criterion:
    """Check the user's data and build the criterion. ``DOptimalBlock`` describes the arguments."""
    data = DesignData.of(candidates, prior, repeats, formula, matrices, done)
    if (readings := DualForm.of(data)) is not None:
        return DualDesign.from_readings(readings)
    data = data.densified()
    basis = basis_of(data)
    kind = RowDesign if basis.rows.shape[1] == 1 else DOptimality
    return with_repeats(kind.from_data(data, basis), data.copies)


class RowDesign(RowInformation, PrincipalMinors, DOptimality):
    """A D-optimal design in which each candidate is one row."""

    compiled_swaps = True
    own_relaxation = ""

    @cached_property
    def _orthogonal(self) -> tuple[Array, float, float]:
        """Return (Q, ldet G, one), where H = Q Q'.

        ``one`` is slightly above 1, so that ``one * I - Q Q'`` is at least the true I - H despite
        rounding.
        """
        root, constant = self._raised
        Q, R = qr(np.vstack((self.rows[:, 0], root)), mode="economic", check_finite=False)
        ldet = constant + 2.0 * float(np.log(np.abs(R.diagonal())).sum())
        return Q[: self.n], ldet, 1.0 + 12 * (len(Q) + self.m) * EPS

    def ceiling(self) -> Cut:
        """A linear upper bound on the value, from Hadamard's inequality on (I - H)[T,T]."""
        Q, ldet, one = self._orthogonal
        logs = np.log(one - np.vecdot(Q, Q))
        return Cut(ldet + float(logs.sum() + 8 * EPS * np.abs(logs).sum()), -logs)

    def scorer(self, state: State, left_out: bool, side: float) -> Scorer:
        """Return a function that bounds the values of many subsets at once, for enumeration.

        Each subset is listed by a few picks, which are the free rows that it chooses or, if
        ``left_out``, omits. The base class factorises an m by m matrix for each subset. For upper
        bounds (``side`` 1) with many parameters, this factorises a smaller matrix instead, which
        has a row and a column for each pick. That needs at most ``most_for_minors`` free rows.
        Unless ``left_out``, the prior and the chosen rows must also be far from singular by
        themselves.
        """
        if side > 0 and self.m > 6 and 0 < (state == FREE).sum() <= RowDesignParams.most_for_minors:
            remaining = self.given(state)[0]
            if left_out:
                C, _, ldet, _ = remaining.minors()
                return minor_scorer(C, 0, False, side, ldet)
            root, constant = remaining._raised
            _, sigma, Vt = np.linalg.svd(root, full_matrices=False)
            if sigma[-1] > 1e-3:
                Z = remaining.rows[:, 0] @ Vt.T / sigma
                M = Z @ Z.T + np.diag(1.0 + 1e-11 * (1.0 + np.vecdot(Z, Z)))
                return minor_scorer(M, 0, False, side, constant + 2 * np.log(sigma).sum() + 1e-9)
        return super().scorer(state, left_out, side)

    def adding(self, most: int) -> Steps:
        return RowSteps(self.rows[:, 0], self._steadied, 1.0)

    def dropping(self, most: int) -> Steps:
        A = self.rows[:, 0]
        return RowSteps(A, self._steadied + A.T @ A, -1.0)

    def swapping(self, members: Indices) -> Swaps:
        return RowSwaps(self.rows[:, 0], self._steadied, self.basis.constant, members)

    def relaxation(self, recipe: Recipe, size: int | None) -> Relaxation:
        if recipe.name == "natural":
            return super().relaxation(recipe, size)
        C, _, constant, _ = self.minors()
        return Mirror(relax_matrix(C, recipe, None if size is None else self.n - size), constant)

    def competitors(self, free: int) -> list[str]:
        few = free <= max(RowDesignParams.most_for_entropy_bounds, 4 * self.m)
        return ["natural", "linx", "augmented", "augmented-comp"] if few else ["natural"]

    def minors(self) -> Minors:
        Q, ldet, one = self._orthogonal
        return Minors(one * np.eye(self.n) - Q @ Q.T, True, ldet)

    def design_rows(self) -> DesignRows:
        return DesignRows(self.rows[:, 0], self.basis.root, *self._rounding_allowance)
