"""The frames of all the terms of a criterion, laid out on common columns so that they can be added.

The criterion is a weighted sum of terms, most of them log-determinants ldet C[S,S] of the chosen
subset S. The *frame* of a term (see ``frame.py``) writes it as a constant, ``base``, plus (1/2)
ldet K[T,T]. Column 2 j + v of K stands for variable j set to v, and T is the n columns that agree
with S. The frame depends on a free matrix, which Tyler's fixed-point steps improve.

The cluster bound computes its *tables* of conditional variances from these K. It starts from the
solution x and the log-scaling psi of the linx bound. A *cut* is a linear upper bound in x.
"""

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


class FrameParams:
    """The tuning of the first frames, and of the affinity between variables.

    Attributes:
        probability_floor: This is added to the probability of each setting of a variable when
            neighbours are chosen, so that unlikely settings still count.
        scaled_steps: The number of Tyler's steps for a first frame that starts from the linx
            bound's scaling.
        unscaled_steps: The number for one that starts with no scaling.
    """

    probability_floor = 0.05
    scaled_steps = 3
    unscaled_steps = 10


class Frames(NamedTuple):
    """The frames of a criterion's terms, each embedded in the 2 n columns of the whole problem.

    Attributes:
        parts: The frame of each term.
        columns: For each frame, the positions of its columns among the 2 n.
        weights: The weight of each term.
        K: For each frame, its K padded to order 2 n with the identity.
        less: The matrices whose log-determinants are subtracted, each of order n, with their
            weights.
    """

    parts: list[Frame]
    columns: list[Indices]
    weights: Array
    K: Array
    less: list[tuple[Subtracted, float]]

    @classmethod
    def of(
        cls,
        parts: list[Frame],
        columns: list[Indices],
        weights: Array,
        n: int,
        less: list[tuple[Subtracted, float]],
    ) -> "Frames":
        """Build the padded K for these frames, on n variables."""
        K = np.tile(np.eye(2 * n), (len(parts), 1, 1))
        for padded, frame, places in zip(K, parts, columns, strict=True):
            padded[np.ix_(places, places)] = frame.K
        return cls(parts, columns, weights, K, less)

    @property
    def base(self) -> float:
        """The weighted sum of the frames' constants, rounded up."""
        bases = self.weights * [frame.base for frame in self.parts]
        return float(bases.sum() + 4 * EPS * np.abs(bases).sum())

    def moved(self, moments: list[Array], step: float) -> "Frames":
        """The frames after one of Tyler's steps, each with its own 2 n by 2 n matrix of moments.

        ``step``, from 0 to 1, is the share of the way that each free matrix moves towards the one
        that its moments give.
        """
        triples = zip(self.parts, self.columns, moments, strict=True)
        parts = [
            frame.moved(A.take(places, 0).take(places, 1), step) for frame, places, A in triples
        ]
        return self.of(parts, self.columns, self.weights, self.K.shape[1] // 2, self.less)

    def reordered(self, order: Indices) -> "Frames":
        """The same frames with the variables renumbered, so that ``order[j]`` becomes j."""
        places = np.argsort(order)
        columns = [2 * places[old_columns >> 1] + (old_columns & 1) for old_columns in self.columns]
        less = [(subtracted.reordered(order), weight) for subtracted, weight in self.less]
        return self.of(self.parts, columns, self.weights, len(order), less)

    def stacked(self) -> tuple[Array, Array]:
        """A stack of matrices K and their weights, with the subtracted terms included.

        The sum of (weight / 2) ldet K[T,T] over the stack is the terms' total minus ``base``.
        """
        if not self.less:
            return self.K, self.weights
        K = np.tile(np.eye(self.K.shape[1]), (len(self.less), 1, 1))
        K[:, 1::2, 1::2] = [subtracted.R for subtracted, _ in self.less]
        return np.vstack((self.K, K)), np.append(self.weights, [-2.0 * w for _, w in self.less])

    def affinity(self, p: Array) -> Array:
        """For each pair of variables, how much the bound gains from making them neighbours.

        The entry is about twice what the bound loses if neither variable is conditioned on the
        other, when each variable j is chosen with probability p[j].
        """
        W = np.zeros((len(p), len(p)))
        for K, weight in zip(self.K, self.weights, strict=True):
            d = (
                np.column_stack((1.0 - p, p)).ravel() + FrameParams.probability_floor
            ) / K.diagonal()
            squares = K * K * d
            squares = (squares[:, ::2] + squares[:, 1::2]) * (weight * d[:, None])
            W += squares[::2] + squares[1::2]
        for subtracted, weight in self.less:
            losses = subtracted.losses() * np.outer(
                p + FrameParams.probability_floor, 1.0 - p + FrameParams.probability_floor
            )
            W += 2.0 * weight * (losses + losses.T)
        np.fill_diagonal(W, 0.0)
        return W


def first_frames(problem: Residual, linx: Certificate) -> tuple[Residual, Frames]:
    """Build the initial frames from the certificate of the linx bound.

    The frames are for the terms' correlation matrices. Returns the problem with everything else
    moved into its linear objective, and the frames. Everything else means the variances, the
    constants, and a cut for each term that is not a log-determinant.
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
    """The initial frame for one term's correlations, and a cut for its variances and constant."""
    C = minors.C
    x = 1.0 - x if minors.left_out else x
    R, cut = standardised(C)
    weights = np.column_stack((1.0 - x, x))
    steps = FrameParams.unscaled_steps
    # A difference of two log-determinants has a relaxation of its own, whose psi is not a scaling
    # of linx. Its frame starts unscaled.
    if minors.less is None:
        inside, outside = np.exp(-2.0 * psi)
        steps = FrameParams.scaled_steps
        weights = np.column_stack(((1 - x) * outside / C.diagonal(), x * inside * C.diagonal()))
    frame = Frame.of_linx(R, weights)
    for _ in range(steps):
        shares = np.column_stack((1.0 - x, x)).ravel() / frame.K.diagonal()
        frame = frame.moved(sparse.diags_array(shares), 0.999)
    if minors.left_out:
        cut = Cut(2 * cut.constant + float(cut.slope.sum()), -cut.slope)
    return frame, Cut(cut.constant + minors.constant, cut.slope)
