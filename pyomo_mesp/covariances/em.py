"""The covariance of readings with gaps, by expectation-maximisation (Dempster, Laird and Rubin).

The table Z has a row for each observation and a column for each of n variables. A *gap* is a
missing reading, and the mask ``known`` is False there. A row's *pattern* is the set of its gaps.
The *scatter matrix* of a centred table is Z'Z. A *round* is one iteration of the EM algorithm.

The result is the sample covariance that the complete table is expected to have, under the normal
model that fits the readings best. So variables without gaps keep their own sample covariance.

If there are few rows, that fit is not unique, because a variable with fewer than n readings can be
explained exactly by the others. The model then gets a prior, which acts like further rows of
independent noise whose variance is that of the table's small eigenvalues. The prior affects only
how the gaps are filled.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.support.arrays import Array, Indices, Mask


class EMParams:
    """The tuning of the EM algorithm.

    Attributes:
        max_order: With more variables than this, only the first guess is made, because each round
            costs several factorizations of order n.
        few_readings: The prior has its full weight, of n rows, if the variable with the fewest
            readings has at most this many times n of them.
        ample_readings: The prior has no weight if that variable has at least this many times n
            readings. In between, the weight falls linearly.
        neighbours: The most variables on which a variable is regressed for the first guess.
        tolerance: The iteration has converged once a round changes the model by at most this much,
            in each entry, in coordinates in which its covariance is the identity.
        tolerance_with_prior: The tolerance if there is a prior. It is looser, because further
            digits would reflect only the prior.
        most_rounds: The limit on the number of rounds.
        most_flops: The limit on floating-point operations, which take about a minute. At least six
            rounds are allowed, whatever they cost.
        batch_entries: Roughly the most entries in the submatrices that are inverted at once.
    """

    max_order = 2500
    few_readings = 2.0
    ample_readings = 10.0
    neighbours = 24
    tolerance = 1e-5
    tolerance_with_prior = 3e-4
    most_rounds = 300
    most_flops = 1e12
    batch_entries = 2_000_000


class Completed(NamedTuple):
    """The result of EM. The expected scatter matrix is ``filled.T @ filled + spread``.

    Attributes:
        filled: The table with each gap set to its expected value, centred on the expected mean.
        spread: The conditional covariance of the missing readings, summed over the rows. It is a
            matrix, or only its diagonal if no round was run.
        rounds: The number of rounds that were run.
        converged: Whether the tolerance was met.
        prior: The prior's weight, as a number of rows.
    """

    filled: Array
    spread: Array
    rounds: int
    converged: bool
    prior: float


def complete(Z: Array, known: Mask) -> Completed:
    """Fill the gaps of Z by EM. Z is overwritten.

    Each column of Z must have mean 0 and variance 1, with zeros in its gaps.
    """
    count, n = Z.shape
    spread = _first_guess(Z, known)
    Z -= (shift := Z.mean(axis=0))
    if n > EMParams.max_order:
        return Completed(Z, spread, 0, False, 0.0)
    scarcest = known.sum(axis=0).min() / n
    step = _EMRound(
        Z,
        known,
        n
        * float(
            np.clip(
                (EMParams.ample_readings - scarcest)
                / (EMParams.ample_readings - EMParams.few_readings),
                0.0,
                1.0,
            )
        ),
    )
    state = step.fit(Z, np.diag(spread), 0 * shift)
    most = int(np.clip(EMParams.most_flops / step.work, 6, EMParams.most_rounds))
    longest = 4.0
    tolerance = EMParams.tolerance_with_prior if step.prior else EMParams.tolerance
    while True:
        first = step(state)
        if (converged := step.distance(first - state) <= tolerance) or step.rounds >= most:
            return Completed(step.filled, step.spread, step.rounds, converged, step.prior)
        # Accelerate by extrapolating from two rounds (Varadhan and Roland, 2008). The step is
        # halved until the extrapolated covariance is safely positive definite.
        second = step(first)
        r = first - state
        v = second - 2 * first + state
        length = min(step.norm(r) / max(step.norm(v), 1e-300), longest)
        longest *= 2 if length == longest else 1
        while length > 1 and not _keeps_variance(
            trial := state + 2 * length * r + length**2 * v, second
        ):
            length = longest = length / 2
        state = step(trial) if length > 1 else second
        longest = max(longest, 4.0)


def _keeps_variance(trial: Array, state: Array) -> bool:
    """Whether the trial's covariance exceeds a quarter of the state's, in every direction.

    Both arguments are a covariance matrix with the mean appended as a last row.
    """
    return not lapack.dpotrf(trial[:-1] - state[:-1] / 4, lower=1)[1]


def _first_guess(Z: Array, known: Mask) -> Array:
    """Fill the gaps in place by regression, as a start for EM.

    The columns are filled in order of decreasing number of readings. Each is regressed on the
    completed columns that are most correlated with it. Filling with the mean instead would make a
    variable with long gaps look independent, and EM would need hundreds of rounds to undo that.

    Returns:
        For each column, its residual variance times its number of gaps. That is the part of its sum
        of squares which the filled values lack.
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
        near = done[np.argsort(-likeness)[: min(EMParams.neighbours, counts[j] // 3)]]
        near -= near[:, rows].mean(axis=1, keepdims=True)
        seen = near[:, rows]
        gram = seen @ seen.T + 1e-6 * counts[j] * np.eye(len(near))
        fitted = np.linalg.solve(gram, seen @ done[k, rows]) @ near
        variance = ((done[k] - fitted)[rows] ** 2).sum() / (counts[j] - 1 - len(near))
        done[k, ~rows] = fitted[~rows]
        spread[j] = variance * (len(Z) - counts[j])
    Z[:, order] = done.T
    return spread


class _Group(NamedTuple):
    """A batch of patterns with the same number of gaps, and the rows that have those patterns.

    Attributes:
        by_gaps: Whether ``columns`` lists the gaps. If most of a row is missing, it lists the known
            columns instead, so that the submatrix to invert is the smaller one.
        columns: For each pattern, the numbers of those columns.
        rows: The rows of the table that have one of these patterns.
        pattern: For each of ``rows``, the position of its pattern in ``columns``.
    """

    by_gaps: bool
    columns: Indices
    rows: Indices
    pattern: Indices


def _groups(known: Mask) -> list[_Group]:
    """Sort the rows that have gaps into batches whose submatrices can be inverted together."""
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
        for batch in np.array_split(
            alike, min(len(alike) * size**2 // EMParams.batch_entries + 1, len(alike))
        ):
            rows = np.isin(pattern, batch).nonzero()[0]
            columns = (known[firsts[batch]] != by_gaps).nonzero()[1].reshape(len(batch), size)
            groups.append(_Group(by_gaps, columns, rows, np.searchsorted(batch, pattern[rows])))
    return groups


class _EMRound:
    """One round of EM, as a callable that maps a state to the next state.

    A *state* is the model's covariance matrix, with its mean appended as a last row.

    Attributes:
        prior: The prior's weight, as a number of rows.
        rounds: The number of calls so far.
        work: An estimate of the floating-point operations in one round.
        filled: The latest completed table, as in ``Completed``.
        spread: The latest summed conditional covariance of the gaps, as in ``Completed``.
    """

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
        """The M step: return the state that fits a centred, completed table, with the prior."""
        self.filled = filled
        self.spread = spread
        count, n = filled.shape
        scatter = filled.T @ filled + spread
        # A tiny ridge keeps the covariance invertible even if two variables are identical.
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
        """Fill the gaps with their expectations under this state, and return the refitted state."""
        self.rounds += 1
        C = state[:-1]
        mean = state[-1]
        n = state.shape[1]
        self._whitener = T = lapack.dtrtri(np.linalg.cholesky(C), lower=1)[0]
        K = T.T @ T
        X = np.where(self.known, self.Z - mean, 0.0)
        XK = X @ K
        sums = np.zeros((2, n * n))
        sparse_rows = 0
        for by_gaps, columns, rows, pattern in self.groups:
            places = columns[:, :, None] * n + columns[:, None]
            inverses = np.linalg.inv((K if by_gaps else C).take(places))
            weights = np.bincount(pattern)[:, None, None] * inverses
            sums[int(by_gaps)] += np.bincount(places.ravel(), weights.ravel(), n * n)
            cells = rows[:, None], columns[pattern]
            solved = _apply(inverses, pattern, (XK if by_gaps else X)[cells])
            if by_gaps:
                X[cells] = -solved
            else:
                padded = np.zeros((len(rows), n))
                np.put_along_axis(padded, cells[1], solved, axis=1)
                X[rows] = np.where(self.known[rows], X[rows], padded @ C)
                sparse_rows += len(rows)
        spread = sums[1].reshape(n, n)
        if sparse_rows:
            spread += sparse_rows * C - C @ sums[0].reshape(n, n) @ C
            full = self.known.all(axis=0)
            spread[full] = spread[:, full] = 0.0
        shift = X.mean(axis=0)
        return self.fit(X - shift, (spread + spread.T) / 2, mean + shift)

    def _whitened(self, change: Array) -> Array:
        """A change of state, in coordinates in which the latest round's covariance is I."""
        T = self._whitener
        return np.vstack((T @ change[:-1] @ T.T, T @ change[-1]))

    def distance(self, change: Array) -> float:
        """The largest entry of a change of state, in absolute value, after whitening."""
        return float(np.abs(self._whitened(change)).max())

    def norm(self, change: Array) -> float:
        """The Frobenius norm of a change of state, after whitening."""
        return float(np.linalg.norm(self._whitened(change)))


def _apply(inverses: Array, pattern: Indices, right: Array) -> Array:
    """Multiply each row k of ``right`` by the matrix ``inverses[pattern[k]]``."""
    if len(pattern) <= 2 * len(inverses):
        return (inverses[pattern] @ right[:, :, None])[:, :, 0]
    solved = np.empty_like(right)
    order = np.argsort(pattern, kind="stable")
    for inverse, rows in zip(
        inverses, np.split(order, np.bincount(pattern).cumsum()), strict=False
    ):
        solved[rows] = right[rows] @ inverse
    return solved
