"""Good subsets, quickly: greedy and rounded starts, improved by swaps."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pyomo_mesp.errors import DomainError
from pyomo_mesp.problem import integer
from pyomo_mesp.problem.covariance import Covariance
from pyomo_mesp.problem.instance import Instance
from pyomo_mesp.problem.reduction import FREE, initial_state
from pyomo_mesp.problem.region import Region
from pyomo_mesp.problem.selection import greedy
from pyomo_mesp.relaxations.complement import invert
from pyomo_mesp.results import Array, Indices, Mask
from pyomo_mesp.runtime import Limits
from pyomo_mesp.scaling.cutting import separate
from pyomo_mesp.scaling.mixing import DENSE_ORDER
from pyomo_mesp.search.leaves import Candidate, Judge, value_of
from pyomo_mesp.search.swaps import Tableau, Walk


class Finder:
    """Keeps the best candidate of all that it is offered or finds.

    Attributes:
        impossible: Whether the linear constraints were shown to admit no subset.
    """

    def __init__(self, instance: Instance, seed: int = 0, limits: Limits | None = None) -> None:
        self.instance, self.limits = instance, limits or Limits()
        self.judge, self.rng = Judge(instance, self.limits), np.random.default_rng(seed)
        self.state = initial_state(instance.covariance, instance.region)
        self.best: Candidate | None = None
        self.impossible = False

    @property
    def value(self) -> float:
        return value_of(self.best)

    def offer(self, chosen: Mask) -> bool:
        """Judge a subset. True if it is the new best."""
        found = self.judge(chosen, self.value)
        self.best = found or self.best
        return found is not None

    def rounded(self, x: Array) -> Indices:
        """The s variables with the largest x, those that are fixed coming first or last."""
        rank = np.where(self.state == FREE, x, np.where(self.state == 1, np.inf, -np.inf))
        return np.argsort(-rank, kind="stable")[: self.instance.region.s]

    def begin(self, patience: int) -> None:
        """Improve the greedy subset and its complement's, then make sure of a feasible one."""
        covariance, region = self.instance.covariance, self.instance.region
        n, gain = region.n, region.gain[: region.n]
        ones, zeros = self.state == 1, self.state == 0
        if not ones.sum() <= region.s <= n - zeros.sum():
            self.impossible = True
            return
        self.improve(greedy(covariance, region.s, gain, ~zeros, ones), patience)
        if n <= DENSE_ORDER and covariance.invertible and not self.limits.expired:
            inverse = Covariance(invert(covariance.dominant())[0])
            dropped = greedy(inverse, n - region.s, -gain, ~ones, zeros)
            self.improve(np.setdiff1d(np.arange(n), dropped), patience)
        if self.best is None or region.extras:
            self.from_program(covariance.diagonal_cut().slope, patience)

    def from_program(self, slope: Array, patience: int) -> None:
        """Start from a subset that HiGHS finds for a linear stand-in of the entropy."""
        region, n = self.instance.region, self.instance.region.n
        for attempt in range(20):
            if self.limits.expired:
                return
            # A second opinion is not worth a long search.
            nodes = None if self.best is None else 50
            z, top = integer.solve(self._program(region, slope), 1.0, self.limits.remaining, nodes)
            if z is None:
                self.impossible = top == -np.inf and not attempt and self.best is None
                return
            chosen = z[:n] > 0.5
            self.improve(chosen.nonzero()[0], patience)
            if self.best is not None:
                return
            region = region.with_rows(*separate(self.instance, z, region.lower, region.upper))
            other = np.pad(chosen.astype(float), (0, region.extras))
            region = region.with_rows(other[None], np.array([region.s - 1.0]))

    def _program(self, region: Region, slope: Array) -> integer.Program:
        E, e = region.equalities()
        gain, upper = region.gain.copy(), region.upper.copy()
        # With a large constant, the relative gap stops HiGHS at about its first solution.
        gain[: region.n] += slope - slope.min() + np.ptp(slope) + np.abs(gain).max()
        upper[: region.n][self.state == 0] = 0.0
        low, high = np.append(np.full(len(region.b), -np.inf), e), np.append(region.b, e)
        rows = np.vstack((region.A, E))
        return integer.Program(gain, rows, low, high, region.lower, upper, region.integer)

    def shake(self, patience: int) -> None:
        """Replace a random part of the best subset, and walk on from there."""
        if self.best is not None:
            x = self.best.z[: len(self.state)]
            self.improve(self.rounded(x + 1.6 * self.rng.random(len(x))), patience)

    def improve(self, members: Indices, patience: int) -> None:
        """Offer this subset, and the best of those that swaps lead to."""
        region = self.instance.region
        self.offer(self._mask(members))
        # Updates through a singular subset break down, and that only ends the walk.
        with suppress(DomainError, FloatingPointError), np.errstate(all="raise", under="ignore"):
            self._walk(members, patience)
            if region.extras or self.instance.nonlinear:
                self._descend(patience)

    def _mask(self, members: Indices) -> Mask:
        chosen = np.zeros(len(self.state), bool)
        chosen[members] = True
        return chosen

    def _walk(self, members: Indices, patience: int) -> None:
        """Tabu search, with the other variables held where the best candidate has them."""
        region, n = self.instance.region, len(self.state)
        A, b = region.inequalities()
        if self.best is None:
            usable, y = ~A[:, n:].any(axis=1), np.zeros(region.extras)
        else:
            column, y = self.instance.entropy_column, self.best.z[n:]
            usable = np.ones(len(b), bool) if column is None else A[:, column] == 0
        rows = A[usable, :n], (b - A[:, n:] @ y)[usable]
        constant = region.offset + float(region.gain[n:] @ y)
        simple = not (self.instance.nonlinear or region.extras)
        seen: list[Indices] = []

        def visit(subset: Indices, value: float) -> float:
            # Only the last of a run of improvements is worth judging, unless it may be refused.
            if simple:
                seen.append(subset.copy())
                return value
            return value if self.offer(self._mask(subset)) else self.value - constant

        walk = Walk(
            self.instance.covariance, region.gain[:n], rows, self.state == FREE, visit, self.rng
        )
        try:
            walk.run(
                members, self.value - constant, patience if simple else patience // 4, self.limits
            )
        finally:
            any(self.offer(self._mask(subset)) for subset in reversed(seen))

    def _descend(self, tries: int) -> None:
        """Judge the most promising swaps in full, so that the other variables can follow."""
        n = len(self.state)
        gain, movable = self.instance.region.gain[:n], self.state == FREE
        tries, settled = tries // 4, None
        while self.best is not None and self.best is not settled:
            settled, members = self.best, self.best.z[:n].nonzero()[0]
            ratios = Tableau(self.instance.covariance, members).ratios()
            ratios *= movable * movable[members, None]
            scores = np.log(ratios + 1e-300) + gain - gain[members, None]
            for move in np.argsort(-scores, axis=None)[: min(tries, np.count_nonzero(ratios))]:
                p, j = divmod(int(move), n)
                if self.limits.expired or self.offer(
                    self._mask(np.append(np.delete(members, p), j))
                ):
                    break
