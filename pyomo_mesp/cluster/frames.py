"""A frame for each term of a sum, all seen as 2n columns so that their tables add."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mesp.cluster.frame import Frame
from pyomo_mesp.criteria.information import RemoteTerm
from pyomo_mesp.criteria.sums import EntropySum, criterion_of
from pyomo_mesp.errors import DomainError
from pyomo_mesp.problem.certificate import Certificate
from pyomo_mesp.problem.residual import Residual, standardised
from pyomo_mesp.relaxations.remote import Remote
from pyomo_mesp.results import Array, Indices
from pyomo_mesp.rounding import EPS

# A setting that seems unlikely still counts this much when neighbours are chosen.
_UNLIKELY = 0.05


class Frames(NamedTuple):
    """``columns`` says where each frame's own lie in its K. The others there are unit vectors."""

    parts: list[Frame]
    columns: list[Indices]
    weights: Array
    K: Array

    @classmethod
    def of(cls, parts: list[Frame], columns: list[Indices], weights: Array, n: int) -> "Frames":
        K = np.tile(np.eye(2 * n), (len(parts), 1, 1))
        for own, frame, places in zip(K, parts, columns, strict=True):
            own[np.ix_(places, places)] = frame.K
        return cls(parts, columns, weights, K)

    @property
    def base(self) -> float:
        bases = self.weights * [frame.base for frame in self.parts]
        return float(bases.sum() + 4 * EPS * np.abs(bases).sum())

    def moved(self, moments: list[Array], step: float) -> "Frames":
        triples = zip(self.parts, self.columns, moments, strict=True)
        parts = [frame.moved(A.take(own, 0).take(own, 1), step) for frame, own, A in triples]
        return self.of(parts, self.columns, self.weights, self.K.shape[1] // 2)

    def reordered(self, order: Indices) -> "Frames":
        places = np.argsort(order)
        columns = [2 * places[own >> 1] + (own & 1) for own in self.columns]
        return self.of(self.parts, columns, self.weights, len(order))

    def affinity(self, p: Array) -> Array:
        """About twice what the bound loses by leaving each pair apart, if x has the means p."""
        W = np.zeros((len(p), len(p)))
        for K, weight in zip(self.K, self.weights, strict=True):
            d = (np.column_stack((1.0 - p, p)).ravel() + _UNLIKELY) / K.diagonal()
            squares = K * K * d
            squares = (squares[:, ::2] + squares[:, 1::2]) * (weight * d[:, None])
            W += squares[::2] + squares[1::2]
        np.fill_diagonal(W, 0.0)
        return W


def first_frames(problem: Residual, linx: Certificate) -> tuple[Residual, Frames]:
    """linx's own frames for the correlations, and the problem with all else as linear terms.

    The information about targets has no tables, so its cut stands in for it.
    """
    whole = EntropySum.of(criterion_of(problem.C))
    n, live, scales = whole.n, whole.live, linx.psi.reshape(len(whole.terms), 2, -1)
    gain, offset, found = problem.gain, problem.offset + whole.constant, []
    for term, psi in zip(whole.terms, scales, strict=True):
        if term not in live:
            continue
        C, x = term.covariance.dominant(), np.clip(linx.z[term.variables], 1e-3, 1.0 - 1e-3)
        x = 1.0 - x if term.flipped else x
        if isinstance(term, RemoteTerm):
            cut = Remote(C, term.lowered, 0).at(x, 0 * x).cut()
        else:
            (inside, outside), (R, cut) = np.exp(-2.0 * psi[:, term.variables]), standardised(C)
            weights = np.column_stack(((1 - x) * outside / C.diagonal(), x * inside * C.diagonal()))
            frame = Frame.of_linx(R, weights)
            for _ in range(3):
                shares = np.column_stack((1.0 - x, x)).ravel() / frame.K.diagonal()
                frame = frame.moved(sparse.diags_array(shares), 0.999)
            columns = 2 * term.variables[:, None] + ((1, 0) if term.flipped else (0, 1))
            found.append((frame, columns.ravel(), term.weight))
        cut = term.lifted(cut, n)
        gain, offset = gain + cut.slope, offset + cut.constant
        offset += 4 * EPS * (float(np.abs(gain).sum()) + abs(offset))
    if not found:
        raise DomainError("no term has cluster tables")
    parts, places, shares = zip(*found, strict=True)
    frames = Frames.of(list(parts), list(places), np.array(shares), n)
    return problem._replace(gain=gain, offset=offset), frames
