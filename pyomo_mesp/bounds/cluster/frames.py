"""A frame for each term of a sum, all seen as 2n columns so that their tables add."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mesp.bounds.cluster.frame import Frame
from pyomo_mesp.problem.capabilities import (
    Additive,
)
from pyomo_mesp.problem.certificate import Certificate
from pyomo_mesp.problem.residual import Residual, standardised
from pyomo_mesp.problem.structures import (
    Minors,
    minors_of,
)
from pyomo_mesp.problem.subtracted import Subtracted
from pyomo_mesp.relaxations.base import Recipe
from pyomo_mesp.relaxations.linx import Linx
from pyomo_mesp.relaxations.summed import total_cut
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS

# A setting that seems unlikely still counts this much when neighbours are chosen.
_UNLIKELY = 0.05
# Tyler's steps to a first frame, from linx's scaling and from none.
_STEPS = 3
_UNSCALED_STEPS = 10


class Frames(NamedTuple):
    """``columns`` says where each frame's own lie in its K. The others there are unit vectors.

    ``less`` has the matrices whose log-determinants are subtracted, each of order n, and weights.
    """

    parts: list[Frame]
    columns: list[Indices]
    weights: Array
    K: Array
    less: list[tuple[Subtracted, float]]

    @classmethod
    def of(
        cls, parts: list[Frame], columns: list[Indices], weights: Array, n: int,
        less: list[tuple[Subtracted, float]],
    ) -> "Frames":  # fmt: skip
        K = np.tile(np.eye(2 * n), (len(parts), 1, 1))
        for own, frame, places in zip(K, parts, columns, strict=True):
            own[np.ix_(places, places)] = frame.K
        return cls(parts, columns, weights, K, less)

    @property
    def base(self) -> float:
        bases = self.weights * [frame.base for frame in self.parts]
        return float(bases.sum() + 4 * EPS * np.abs(bases).sum())

    def moved(self, moments: list[Array], step: float) -> "Frames":
        triples = zip(self.parts, self.columns, moments, strict=True)
        parts = [frame.moved(A.take(own, 0).take(own, 1), step) for frame, own, A in triples]
        return self.of(parts, self.columns, self.weights, self.K.shape[1] // 2, self.less)

    def reordered(self, order: Indices) -> "Frames":
        places = np.argsort(order)
        columns = [2 * places[own >> 1] + (own & 1) for own in self.columns]
        less = [(subtracted.reordered(order), weight) for subtracted, weight in self.less]
        return self.of(self.parts, columns, self.weights, len(order), less)

    def stacked(self) -> tuple[Array, Array]:
        """Matrices and weights whose sum of (weight / 2) ldet K[T,T] is the value less ``base``."""
        if not self.less:
            return self.K, self.weights
        K = np.tile(np.eye(self.K.shape[1]), (len(self.less), 1, 1))
        K[:, 1::2, 1::2] = [subtracted.R for subtracted, _ in self.less]
        return np.vstack((self.K, K)), np.append(self.weights, [-2.0 * w for _, w in self.less])

    def affinity(self, p: Array) -> Array:
        """About twice what the bound loses by leaving each pair apart, if x has the means p."""
        W = np.zeros((len(p), len(p)))
        for K, weight in zip(self.K, self.weights, strict=True):
            d = (np.column_stack((1.0 - p, p)).ravel() + _UNLIKELY) / K.diagonal()
            squares = K * K * d
            squares = (squares[:, ::2] + squares[:, 1::2]) * (weight * d[:, None])
            W += squares[::2] + squares[1::2]
        for subtracted, weight in self.less:
            losses = subtracted.losses() * np.outer(p + _UNLIKELY, 1.0 - p + _UNLIKELY)
            W += 2.0 * weight * (losses + losses.T)
        np.fill_diagonal(W, 0.0)
        return W


def first_frames(problem: Residual, linx: Certificate) -> tuple[Residual, Frames]:
    """linx's own frames for the correlations, and the problem with all else as linear terms.

    A term that has no tables has a cut stand in for it.
    """
    whole = problem.criterion
    n = problem.criterion.n
    scales = linx.psi.reshape(len(Additive.of(whole).terms), -1, n)
    found = []
    gain = problem.gain
    offset = problem.offset + Additive.of(whole).constant
    less = []
    for (criterion, variables, weight, _), psi in zip(
        Additive.of(whole).terms, scales, strict=True
    ):
        if not (weight and len(variables)):
            continue
        x = np.clip(linx.z[variables], 1e-3, 1.0 - 1e-3)
        if (minors := minors_of(criterion)) is None:
            relaxation = criterion.relaxation(Recipe("linx", Linx), None)
            cut = relaxation.at(x, relaxation.initial_scale()).cut()
        else:
            frame, cut = _first_frame(minors, x, psi[:, variables])
            columns = 2 * variables[:, None] + ((1, 0) if minors.left_out else (0, 1))
            found.append((frame, columns.ravel(), weight))
            if minors.less is not None:
                R = np.eye(n)
                R[np.ix_(variables, variables)], logs = standardised(minors.less, -1.0)
                less.append((Subtracted.of(R), weight))
                cut = Cut(cut.constant - logs.constant, cut.slope - logs.slope)
        cut = total_cut(n, 0.0, [(cut, variables, weight)])
        gain = gain + cut.slope
        offset = offset + cut.constant
        offset += 4 * EPS * (float(np.abs(gain).sum()) + abs(offset))
    if not found:
        raise DomainError("no term has cluster tables")
    parts, places, shares = zip(*found, strict=True)
    frames = Frames.of(list(parts), list(places), np.array(shares), n, less)
    return problem._replace(gain=gain, offset=offset), frames


def _first_frame(minors: Minors, x: Array, psi: Array) -> tuple[Frame, Cut]:
    """One matrix's frame, and what its variances and its constant add."""
    C = minors.C
    x = 1.0 - x if minors.left_out else x
    R, cut = standardised(C)
    weights = np.column_stack((1.0 - x, x))
    steps = _UNSCALED_STEPS
    # A difference has a relaxation of its own, whose psi says nothing of linx's scaling.
    if minors.less is None:
        inside, outside = np.exp(-2.0 * psi)
        steps = _STEPS
        weights = np.column_stack(((1 - x) * outside / C.diagonal(), x * inside * C.diagonal()))
    frame = Frame.of_linx(R, weights)
    for _ in range(steps):
        shares = np.column_stack((1.0 - x, x)).ravel() / frame.K.diagonal()
        frame = frame.moved(sparse.diags_array(shares), 0.999)
    if minors.left_out:
        cut = Cut(2 * cut.constant + float(cut.slope.sum()), -cut.slope)
    return frame, Cut(cut.constant + minors.constant, cut.slope)
