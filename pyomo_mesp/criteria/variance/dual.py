"""The dual form of an A- or I-optimal design, for more parameters than candidates.

A has a row for each candidate run, P is the prior information, and C = I + A P^-1 A' is the
covariance of the runs' *readings*. With the targets' rows in T, a subset S of the runs leaves

    trace T (P + A[S]' A[S])^-1 T' = trace T P^-1 T' - trace B[S]' C[S,S]^-1 B[S],

where B = A P^-1 T'. That is the kriging variance under C, so it needs no m by m matrix, where m is
the number of parameters.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_mesp.criteria.design.data import DesignData
from pyomo_mesp.criteria.design.dual import DualForm, batches, fingerprint_of
from pyomo_mesp.criteria.design.inputs import dense
from pyomo_mesp.criteria.variance.loadings import narrowed
from pyomo_mesp.criteria.variance.stored import Stored, unit_of
from pyomo_mesp.support.rounding import rounding_margin


class DualVarianceParams:
    """The limit on cancellation.

    Attributes:
        least_share: All the runs together must leave at least this share of the prior variance.
            Otherwise the difference in the module's formula would lose too many digits, and the
            dual form is not used.
    """

    least_share = 1e-4


class DualVariance(Stored):
    """The criterion of an A- or I-optimal design, as a kriging variance.

    Attributes:
        source: The design's data.
        targets: The targets' rows, which may be sparse.
    """

    source: DesignData
    targets: Any

    @classmethod
    def from_readings(cls, readings: DualForm, targets: Any) -> DualVariance | None:
        """The criterion for these targets' rows, or None if it would be inaccurate."""
        data = readings.data
        C = readings.C
        count = targets.shape[0]
        B = np.zeros((len(C), 0))
        total = 0.0
        for part in batches(count, data.m):
            T = dense(targets[part]).T
            X = readings.solve(T)
            total += float(np.vdot(T, X)) / count
            B = np.hstack((B, data.candidates @ X / np.sqrt(count)))
            B = narrowed(B) if B.shape[1] > 2 * len(B) else B
        B = narrowed(B)
        H = np.linalg.solve(C, B)
        least = total - float(np.vdot(B, H))
        if not least > DualVarianceParams.least_share * total:
            return None
        # The same unit as in the m by m form, whose reference design has every run.
        unit = unit_of(np.vecdot(H, H), least)
        criterion = cls(C, B / np.sqrt(unit), total / unit, rounding_margin(len(C)) * C.diagonal())
        criterion.labels = data.labels
        criterion.unit = -unit
        criterion.source = data
        criterion.targets = targets
        return criterion

    def experiment(self) -> DesignData:
        return self.source

    def fingerprint(self) -> list[np.ndarray]:
        return [*fingerprint_of(self.source, self.targets), np.array([self.unit])]
