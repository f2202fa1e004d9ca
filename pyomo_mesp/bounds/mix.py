"""A *mix*: the convex combination of several bounds, its *parts*, with the best weights.

x marks which s of the n candidates are chosen. A *cut* is a linear function of x that bounds the
criterion from above at every subset. A *certificate* holds a cut, the bound that it proves, and the
relaxed solution.

A *smooth* part is a concave function of x. Other parts, such as the BQP and cluster bounds, can
only supply cuts. Each part has a *scaling*, a vector of parameters that is tuned to lower the
bound. Its logarithm is psi, and a mix's psi joins those of its parts.
"""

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


class MixParams:
    """The limits on the work for a mix.

    Attributes:
        negligible_weight: A part with no more weight than this is not worth solving again.
        cut_rounds: The most rounds in which parts that are not smooth are asked for new cuts.
    """

    negligible_weight = 2e-3
    cut_rounds = 12


class Mix(BoundMethod):
    """A mix of bounds. Smooth parts are optimised together, and the others join through cuts."""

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
        """A solver for each part, with None for the default.

        If any parts are not smooth, the user's choice applies only to those parts.
        """
        not_smooth = [not isinstance(part, SmoothBound) for part in self.methods]
        pairs = zip(self.methods, not_smooth, strict=True)
        return [
            part.configure(choice) if has_own_solver == any(not_smooth) else None
            for part, has_own_solver in pairs
        ]

    def check(self, criterion: Criterion) -> None:
        for method in self.methods:
            method.check(criterion)

    def check_size(self, criterion: Criterion, s: int, solver: Any) -> None:
        super().check_size(criterion, s, solver)
        for method in self.methods:
            if method.whole_problem:
                method.check_size(criterion, s, solver)

    def caveat(self, criterion: Criterion, s: int) -> str:
        return _join_distinct(method.caveat(criterion, s) for method in self.methods)

    def remark(self) -> str:
        return _join_distinct(method.remark() for method in self.methods)

    def certify(self, request: Request) -> Certificate:
        """Optimise the weights and the scalings, and return the best certificate found."""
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
            # With another solver, BFGS tunes the scaling, and it can stall where the bound is not
            # differentiable. So the built-in saddle-point method finishes, and decides whether the
            # result has converged.
            found = replace(found, converged=False)
            if not request.limits.expired:
                found = better(found, optimise(smooth, replace(request, solver=None, warm=found)))
        # The mix may have stopped short of its optimum, or at a local one. A part on its own may
        # then give a lower bound.
        for k, method in enumerate(self.methods):
            if found.weights[k] > MixParams.negligible_weight and not request.limits.expired:
                alone = method.certify(with_named_reports(requests[k], [method.name]))
                psi = np.concatenate([alone.psi if j == k else p.psi for j, p in enumerate(smooth)])
                weights = tuple(np.eye(len(parts))[k].tolist())
                alone = replace(alone, converged=alone.converged and not kinked)
                found = better(found, replace(alone, psi=psi, weights=weights))
        return found

    def jointly(self, request: Request) -> Certificate:
        """Optimise the smooth parts together, once, with the single solver ``request.solver``."""
        parts = self._split(replace(request, solver=None))[1]
        return optimise([part for part in parts if part], with_named_reports(request, self.names))

    def _split(self, request: Request) -> tuple[list[Request], list[ScaledRelaxation | None]]:
        """Two lists: each part's request, and each part's relaxation (None if it is not smooth)."""
        count = len(self.methods)
        scaling = request.scaling
        scalings: Any = (
            [scaling] * count if isinstance(scaling, str) else self._split_scaling(request)
        )
        pairs = zip(scalings, request.solver or [None] * count, strict=True)
        requests = [replace(request, scaling=own, solver=how, warm=None) for own, how in pairs]
        return requests, [
            method.relax(request.criterion, request.region, own.scaling, alone=False)
            for method, own in zip(self.methods, requests, strict=True)
        ]

    def _split_scaling(self, request: Request) -> list[Array]:
        """Split the fixed psi of the request among the parts.

        The linx bound's share is twice as long as the others if psi came from its double scaling.
        """
        psi = np.asarray(request.scaling)
        width = request.region.n * len(Additive.of(request.criterion).terms)
        double = len(psi) == (len(self.methods) + 1) * width
        rows = np.array([1 + (double and method.name == "linx") for method in self.methods])
        return np.split(psi, (rows.cumsum() * len(psi) // rows.sum())[:-1])

    def _through_cuts(
        self, request: Request, requests: list[Request], given: list[ScaledRelaxation | None]
    ) -> Certificate:
        """Optimise a mix in which some parts can only supply cuts.

        In each round, every such part is solved with the other parts' cuts added to its linear
        objective. Its new cut joins the smooth parts as an affine relaxation, and all are mixed
        again. ``requests`` and ``given`` are the two lists from ``_split``.
        """
        region = request.region
        limits = request.limits
        names = self.names
        smooth = [k for k, part in enumerate(given) if part]
        parts = [p for p in given if p]
        part_gains = {k: region.gain for k in range(len(names)) if k not in smooth}
        owners = list(smooth)
        scales = {}
        found = None
        start = replace(request, solver=None, warm=None)
        for _ in range(min(MixParams.cut_rounds, max(limits.iterations(MixParams.cut_rounds), 1))):
            for k, gain in part_gains.items():
                part_request = replace(
                    requests[k], region=replace(region, gain=gain), report=lambda _: None
                )
                answer = self.methods[k].certify(part_request)
                parts.append(ScaledRelaxation(Affine(answer.cut), "fixed", answer.psi))
                owners.append(k)
                scales[k] = answer.psi
            mixed = optimise(parts, with_named_reports(start, [names[k] for k in owners]))
            alpha = np.array(mixed.weights)
            owner = np.array(owners)
            ends = np.cumsum([len(part.psi) for part in parts])
            scales.update(zip(smooth, np.split(mixed.psi, ends), strict=False))
            weights = tuple(np.bincount(owner, alpha, len(names)).tolist())
            psi = np.concatenate([scales[k] for k in range(len(names))])
            gained = np.inf if found is None else found.bound - mixed.bound
            if found is None or gained > 0:
                found = replace(mixed, psi=psi, weights=weights, converged=False)
            kept = [k for k in part_gains if weights[k] > MixParams.negligible_weight]
            part_gains = {k: _gain_for_part(parts, alpha, owner == k, mixed, request) for k in kept}
            if not part_gains or gained <= limits.tol or max(weights) > 1 - 1e-6:
                return replace(found, converged=mixed.converged and not limits.expired)
            if limits.expired:
                break
        assert found is not None
        return found


def _join_distinct(sentences: Iterable[str]) -> str:
    """Join the sentences, without the empty ones and the repeats."""
    return " ".join(filter(None, dict.fromkeys(sentences)))


def with_named_reports(request: Request, names: Sequence[str]) -> Request:
    """A copy of the request that labels each reported certificate with these bound names."""
    return replace(request, report=lambda found: request.report(replace(found, names=tuple(names))))


def _gain_for_part(
    parts: Sequence[ScaledRelaxation],
    alpha: Array,
    is_own: Mask,
    mixed: Certificate,
    request: Request,
) -> Array:
    """The linear objective for one part's next solve, with the other parts replaced by their cuts.

    ``alpha`` holds the weights of ``parts``, and ``is_own`` marks the cuts that came from this
    part. The objective is divided by the part's total weight.
    """
    x = mixed.z[: request.region.n]
    cuts = [p.relaxation.at(x, p.psi).cut() for p in compress(parts, is_own)]
    gain = request.region.gain.copy()
    gain[: request.region.n] += mixed.cut.slope - mix_cuts(cuts, alpha[is_own]).slope
    return gain / alpha[is_own].sum()
