"""The covariance of readings with gaps, by expectation-maximisation (Dempster, Laird and Rubin).

The result is the sample covariance that the complete table is expected to have, under the normal
model that fits the readings best. So variables without gaps keep their own sample covariance.

Where rows are few, that fit is not unique: a variable with fewer readings than there are variables
can be explained exactly. The model then gets a prior, as if there were further rows of independent
noise, at the level of the table's small eigenvalues. The prior only steers how gaps are filled.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.support.arrays import Array, Indices, Mask

# Each round costs several factorisations of this order.
MAX_ORDER = 2500
# The prior has its full weight, of one row a variable, until the scarcest variable has the first
# of these many readings for each variable. By the second it has none.
_FEW = 2.0
_AMPLE = 10.0
# Variables that each is regressed on, for the first guess.
_NEIGHBOURS = 24
# The change in one round, relative to each variable's variance given the others, that ends the run.
# Where rows are few, the last digits would only be the prior's.
_TOLERANCE = 1e-5
_REGULARISED_TOLERANCE = 3e-4
_MOST_ROUNDS = 300
# Floating-point operations after which a run stops where it is, in about a minute.
_MOST_WORK = 1e12
# Entries of the blocks that are inverted at once.
_BATCH = 2_000_000


class Completed(NamedTuple):
    """``filled.T @ filled + spread`` is the expected scatter matrix, about the expected mean.

    Attributes:
        spread: What the gaps may differ from their fillings: a matrix, or only its diagonal.
        prior: The prior's weight, in rows.
    """

    filled: Array
    spread: Array
    rounds: int
    converged: bool
    prior: float


def complete(Z: Array, known: Mask) -> Completed:
    """From columns of mean 0 and variance 1, with zeros in the gaps. Z is overwritten."""
    count, n = Z.shape
    spread = _first_guess(Z, known)
    Z -= (shift := Z.mean(axis=0))
    if n > MAX_ORDER:
        return Completed(Z, spread, 0, False, 0.0)
    scarcest = known.sum(axis=0).min() / n
    step = _Step(Z, known, n * float(np.clip((_AMPLE - scarcest) / (_AMPLE - _FEW), 0.0, 1.0)))
    state = step.fit(Z, np.diag(spread), 0 * shift)
    most = int(np.clip(_MOST_WORK / step.work, 6, _MOST_ROUNDS))
    longest = 4.0
    tolerance = _REGULARISED_TOLERANCE if step.prior else _TOLERANCE
    while True:
        first = step(state)
        if (converged := step.distance(first - state) <= tolerance) or step.rounds >= most:
            return Completed(step.filled, step.spread, step.rounds, converged, step.prior)
        # Extrapolate along two rounds (Varadhan and Roland, 2008), as far as stays a covariance.
        second = step(first)
        r = first - state
        v = second - 2 * first + state
        length = min(step.norm(r) / max(step.norm(v), 1e-300), longest)
        longest *= 2 if length == longest else 1
        while length > 1 and not _is_near(trial := state + 2 * length * r + length**2 * v, second):
            length = longest = length / 2
        state = step(trial) if length > 1 else second
        longest = max(longest, 4.0)


def _is_near(trial: Array, state: Array) -> bool:
    """Whether no variance, in any direction, has fallen below a quarter."""
    return not lapack.dpotrf(trial[:-1] - state[:-1] / 4, lower=1)[1]


def _first_guess(Z: Array, known: Mask) -> Array:
    """Fill the gaps in place, fullest column first, each from its best completed neighbours.

    Starting from the mean instead, a variable with long gaps would need hundreds of rounds to lose
    its false independence. Returns each column's sum of squares that the filling leaves out.
    """
    counts = known.sum(axis=0)
    order = np.argsort(-counts, kind="stable")
    spread = np.zeros(len(counts))
    done = np.ascontiguousarray(Z.T[order])
    for k, j in enumerate(order):
        if counts[j] == len(Z):
            continue
        rows = known[:, j]
        likeness = np.abs(done[:k] @ done[k])
        near = done[np.argsort(-likeness)[: min(_NEIGHBOURS, counts[j] // 3)]]
        near -= near[:, rows].mean(axis=1, keepdims=True)
        seen = near[:, rows]
        gram = seen @ seen.T + 1e-6 * counts[j] * np.eye(len(near))
        fitted = np.linalg.solve(gram, seen @ done[k, rows]) @ near
        variance = ((done[k] - fitted)[rows] ** 2).sum() / (counts[j] - 1 - len(near))
        done[k, ~rows], spread[j] = fitted[~rows], variance * (len(Z) - counts[j])
    Z[:, order] = done.T
    return spread


class _Group(NamedTuple):
    """Patterns of gaps that are of one size, and the rows that have them.

    Attributes:
        columns: For each pattern, its gaps or, if those are most of the row, its readings.
        pattern: Which of them each of ``rows`` has.
    """

    by_gaps: bool
    columns: Indices
    rows: Indices
    pattern: Indices


def _groups(known: Mask) -> list[_Group]:
    packed = np.ascontiguousarray(np.packbits(known, axis=1))
    _, firsts, pattern = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
    )
    n = known.shape[1]
    groups = []
    gaps = n - known[firsts].sum(axis=1)
    for count in np.unique(gaps[gaps > 0]):
        by_gaps = bool(2 * count <= n)
        size = min(count, n - count)
        alike = (gaps == count).nonzero()[0]
        for batch in np.array_split(alike, min(len(alike) * size**2 // _BATCH + 1, len(alike))):
            rows = np.isin(pattern, batch).nonzero()[0]
            columns = (known[firsts[batch]] != by_gaps).nonzero()[1].reshape(len(batch), size)
            groups.append(_Group(by_gaps, columns, rows, np.searchsorted(batch, pattern[rows])))
    return groups


class _Step:
    """One round, on a state that is the model's covariance with its mean as a last row."""

    def __init__(self, Z: Array, known: Mask, prior: float) -> None:
        self.Z = Z
        self.known = known
        self.prior = prior
        self.groups = _groups(known)
        self.rounds = 0
        count, n = Z.shape
        blocks = sum(len(g.columns) * (g.columns.shape[1] + 30.0) ** 3 for g in self.groups)
        self.work = 4.0 * count * n**2 + 10.0 * n**3 + 8 * blocks

    def fit(self, filled: Array, spread: Array, mean: Array) -> Array:
        """The model for a centred, completed table."""
        self.filled = filled
        self.spread = spread
        count, n = filled.shape
        scatter = filled.T @ filled + spread
        # Exact copies of a variable would leave nothing to invert.
        ridge = 1e-10 * count
        if self.prior:
            rank = min(n, count - 1)
            ridge += (
                self.prior
                * np.quantile(np.linalg.eigvalsh(scatter)[-rank:], 0.25)
                * rank
                / n
                / count
            )
        scatter.flat[:: n + 1] += ridge
        return np.vstack((scatter / (count + self.prior), mean))

    def __call__(self, state: Array) -> Array:
        self.rounds += 1
        C = state[:-1]
        mean = state[-1]
        n = state.shape[1]
        self._whitener = T = lapack.dtrtri(np.linalg.cholesky(C), lower=1)[0]
        K = T.T @ T
        X = np.where(self.known, self.Z - mean, 0.0)
        pulls = X @ K
        sums = np.zeros((2, n * n))
        inverted = 0
        for by_gaps, columns, rows, pattern in self.groups:
            places = columns[:, :, None] * n + columns[:, None]
            inverses = np.linalg.inv((K if by_gaps else C).take(places))
            weights = np.bincount(pattern)[:, None, None] * inverses
            sums[int(by_gaps)] += np.bincount(places.ravel(), weights.ravel(), n * n)
            cells = rows[:, None], columns[pattern]
            solved = _apply(inverses, pattern, (pulls if by_gaps else X)[cells])
            if by_gaps:
                X[cells] = -solved
            else:
                spaced = np.zeros((len(rows), n))
                np.put_along_axis(spaced, cells[1], solved, axis=1)
                X[rows] = np.where(self.known[rows], X[rows], spaced @ C)
                inverted += len(rows)
        spread = sums[1].reshape(n, n)
        if inverted:
            spread += inverted * C - C @ sums[0].reshape(n, n) @ C
            full = self.known.all(axis=0)
            spread[full] = spread[:, full] = 0.0
        shift = X.mean(axis=0)
        return self.fit(X - shift, (spread + spread.T) / 2, mean + shift)

    def _whitened(self, change: Array) -> Array:
        T = self._whitener
        return np.vstack((T @ change[:-1] @ T.T, T @ change[-1]))

    def distance(self, change: Array) -> float:
        return float(np.abs(self._whitened(change)).max())

    def norm(self, change: Array) -> float:
        return float(np.linalg.norm(self._whitened(change)))


def _apply(inverses: Array, pattern: Indices, right: Array) -> Array:
    """Each row of ``right`` times its pattern's matrix."""
    if len(pattern) <= 2 * len(inverses):
        return (inverses[pattern] @ right[:, :, None])[:, :, 0]
    solved = np.empty_like(right)
    order = np.argsort(pattern, kind="stable")
    for inverse, rows in zip(
        inverses, np.split(order, np.bincount(pattern).cumsum()), strict=False
    ):
        solved[rows] = right[rows] @ inverse
    return solved
