"""The best convex combination of several bounds."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from pyomo_mesp.bounds.joint import has_shift
from pyomo_mesp.bounds.scaling.kinks import has_kinks
from pyomo_mesp.bounds.smooth import SmoothBound, better, optimise
from pyomo_mesp.bounds.weights import mix_cuts
from pyomo_mesp.problem.capabilities import (
    Additive,
)
from pyomo_mesp.problem.certificate import (
    BoundMethod,
    Certificate,
    Request,
    ScaledRelaxation,
    SolverChoice,
)
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.relaxations.affine import Affine
from pyomo_mesp.support.arrays import Array, Mask

# A part with less weight than this is not worth solving again.
NEGLIGIBLE = 2e-3
_CUT_ROUNDS = 12


class Mix(BoundMethod):
    """Parts with a function of x are optimised together. The others join through their cuts."""

    def __init__(self, methods: Sequence[BoundMethod]) -> None:
        self.methods = methods
        self.name = "+".join(method.name for method in methods)
        self.scalings = tuple(dict.fromkeys(k for method in methods for k in method.scalings))
        self.greybox = next((m.greybox for m in methods if isinstance(m, SmoothBound)), "linx")
        self.stateful = any(method.stateful for method in methods)
        self.whole_problem = any(method.whole_problem for method in methods)

    @property
    def names(self) -> list[str]:
        return [method.name for method in self.methods]

    def configure(self, choice: SolverChoice) -> list[Any]:
        """The parts' solvers. If some bring their own, the choice is for those alone."""
        own = [not isinstance(part, SmoothBound) for part in self.methods]
        pairs = zip(self.methods, own, strict=True)
        return [part.configure(choice) if mine == any(own) else None for part, mine in pairs]

    def check(self, criterion: Criterion) -> None:
        for method in self.methods:
            method.check(criterion)

    def check_size(self, criterion: Criterion, s: int, solver: Any) -> None:
        super().check_size(criterion, s, solver)
        for method in self.methods:
            if method.whole_problem:
                method.check_size(criterion, s, solver)

    def caveat(self, criterion: Criterion, s: int) -> str:
        return _each_once(method.caveat(criterion, s) for method in self.methods)

    def remark(self) -> str:
        return _each_once(method.remark() for method in self.methods)

    def certify(self, request: Request) -> Certificate:
        requests, parts = self._split(request)
        if None in parts:
            return self._through_cuts(request, requests, parts)
        smooth = [part for part in parts if part]
        solver = requests[0].solver
        found = optimise(smooth, replace(request, solver=solver))
        if found.converged and solver is None and not any(has_shift(p.relaxation) for p in smooth):
            return found
        kinked = any(p.scaling == "generalized" and has_kinks(p.relaxation) for p in smooth)
        if kinked and solver is not None:
            # BFGS can stall at a kink, so the saddle-point method finishes and gives the status.
            found = replace(found, converged=False)
            if not request.limits.expired:
                found = better(found, optimise(smooth, replace(request, solver=None, warm=found)))
        # Short of the optimum, or at a local one, a part on its own may still be lower.
        for k, method in enumerate(self.methods):
            if found.weights[k] > NEGLIGIBLE and not request.limits.expired:
                alone = method.certify(naming(requests[k], [method.name]))
                psi = np.concatenate([alone.psi if j == k else p.psi for j, p in enumerate(smooth)])
                weights = tuple(np.eye(len(parts))[k].tolist())
                alone = replace(alone, converged=alone.converged and not kinked)
                found = better(found, replace(alone, psi=psi, weights=weights))
        return found

    def jointly(self, request: Request) -> Certificate:
        """One optimisation of the parts that have a function, all with ``request.solver``."""
        parts = self._split(replace(request, solver=None))[1]
        return optimise([part for part in parts if part], naming(request, self.names))

    def _split(self, request: Request) -> tuple[list[Request], list[ScaledRelaxation | None]]:
        """Each part's own request, and its function if it has one."""
        count = len(self.methods)
        scaling = request.scaling
        scalings: Any = [scaling] * count if isinstance(scaling, str) else self._each(request)
        pairs = zip(scalings, request.solver or [None] * count, strict=True)
        requests = [replace(request, scaling=own, solver=how, warm=None) for own, how in pairs]
        return requests, [
            method.relax(request.criterion, request.region, own.scaling, alone=False)
            for method, own in zip(self.methods, requests, strict=True)
        ]

    def _each(self, request: Request) -> list[Array]:
        """Each part's share of a scaling that is held. linx has two rows if it was double."""
        psi = np.asarray(request.scaling)
        width = request.region.n * len(Additive.of(request.criterion).terms)
        double = len(psi) == (len(self.methods) + 1) * width
        rows = np.array([1 + (double and method.name == "linx") for method in self.methods])
        return np.split(psi, (rows.cumsum() * len(psi) // rows.sum())[:-1])

    def _through_cuts(
        self, request: Request, requests: list[Request], given: list[ScaledRelaxation | None]
    ) -> Certificate:
        """Each round asks such a part for its best answer to the others' cuts, and mixes again."""
        region = request.region
        limits = request.limits
        names = self.names
        smooth = [k for k, part in enumerate(given) if part]
        parts = [p for p in given if p]
        tilts = {k: region.gain for k in range(len(names)) if k not in smooth}
        owners = list(smooth)
        scales = {}
        found = None
        start = replace(request, solver=None, warm=None)
        for _ in range(min(_CUT_ROUNDS, max(limits.iterations(_CUT_ROUNDS), 1))):
            for k, gain in tilts.items():
                own = replace(requests[k], region=replace(region, gain=gain), report=lambda _: None)
                answer = self.methods[k].certify(own)
                parts.append(ScaledRelaxation(Affine(answer.cut), "fixed", answer.psi))
                owners.append(k)
                scales[k] = answer.psi
            mixed = optimise(parts, naming(start, [names[k] for k in owners]))
            alpha = np.array(mixed.weights)
            owner = np.array(owners)
            ends = np.cumsum([len(part.psi) for part in parts])
            scales.update(zip(smooth, np.split(mixed.psi, ends), strict=False))
            weights = tuple(np.bincount(owner, alpha, len(names)).tolist())
            psi = np.concatenate([scales[k] for k in range(len(names))])
            gained = np.inf if found is None else found.bound - mixed.bound
            if found is None or gained > 0:
                found = replace(mixed, psi=psi, weights=weights, converged=False)
            kept = [k for k in tilts if weights[k] > NEGLIGIBLE]
            tilts = {k: _tilt(parts, alpha, owner == k, mixed, request) for k in kept}
            if not tilts or gained <= limits.tol or max(weights) > 1 - 1e-6:
                return replace(found, converged=mixed.converged and not limits.expired)
            if limits.expired:
                break
        assert found is not None
        return found


def _each_once(sentences: Iterable[str]) -> str:
    return " ".join(filter(None, dict.fromkeys(sentences)))


def naming(request: Request, names: Sequence[str]) -> Request:
    """The request, with its reports saying which bounds they come from."""
    return replace(request, report=lambda found: request.report(replace(found, names=tuple(names))))


def _tilt(
    parts: Sequence[ScaledRelaxation],
    alpha: Array,
    mine: Mask,
    mixed: Certificate,
    request: Request,
) -> Array:
    """The linear objective that one part faces, once the others are held at their cuts."""
    x = mixed.z[: request.region.n]
    cuts = [p.relaxation.at(x, p.psi).cut() for p in compress(parts, mine)]
    gain = request.region.gain.copy()
    gain[: request.region.n] += mixed.cut.slope - mix_cuts(cuts, alpha[mine]).slope
    return gain / alpha[mine].sum()
