"""The objective of Newton's method for a weighted sum of relaxations.

Each term, or *addend*, depends on some of the choices x. It has its own parameters psi (its
log-scaling), which it tunes along with x.
"""

from collections.abc import Sequence

from pyomo_mesp.bounds.solvers.objective import QuadraticModel, RelaxedObjective
from pyomo_mesp.relaxations.summed import Summed, SummedPoint
from pyomo_mesp.support.arrays import Array


class SummedObjective(RelaxedObjective):
    """The weighted sum of ``parts``, which holds one objective for each addend of ``summed``."""

    def __init__(self, summed: Summed, psi: Array, parts: Sequence[RelaxedObjective]) -> None:
        super().__init__(summed, psi)
        self.summed = summed
        self.parts = parts
        self.pairs = list(zip(summed.addends, parts, strict=True))

    def _gather(self) -> None:
        """Rebuild the sum's ``psi`` and ``point`` from those of the parts."""
        self.psi = self.summed.join([part.psi for part in self.parts], self.summed.depth(self.psi))
        self.point = SummedPoint(self.summed, [part.point for part in self.parts], self.psi)

    def start(self, x: Array) -> None:
        for addend, part in self.pairs:
            part.start(x[addend.variables])
        self._gather()

    def model(self, gap: float) -> QuadraticModel:
        models = [part.model(gap / len(self.parts)) for part in self.parts]
        weights = [addend.weight for addend in self.summed.addends]
        return QuadraticModel(
            self.summed.total([model.gradient for model in models]),
            self.summed.assemble([model.curvature for model in models]),
            sum(
                weight * model.scaling_error for weight, model in zip(weights, models, strict=True)
            ),
        )

    def prepare_step(self, dx: Array) -> float:
        return min(
            (part.prepare_step(dx[addend.variables]) for addend, part in self.pairs), default=1.0
        )

    def trial(self, x: Array, step: float) -> float:
        return sum(k.weight * part.trial(x[k.variables], step) for k, part in self.pairs)

    def accept(self) -> None:
        for part in self.parts:
            part.accept()
        self._gather()
