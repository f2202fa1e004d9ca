"""The BQP relaxation as a conic program, passed directly to the solver SCS.

The relaxation (see ``relaxation.py``) maximises ldet F plus linear terms, where F = R o X + Diag((e
- x) tau). Here x is the relaxed choices, which sum to s, and X stands for x x'. R is the
correlation matrix, o is the entrywise product, and e is all ones. tau is a vector of parameters
that follows from the log-scaling psi. z is x followed by the model's other variables.

The unknowns are z, the off-diagonal of U = X - x m' - m x' + m m' on the free x, a lower triangle
Z, and a vector t. With a constant vector m and a diagonal scaling D, the cones are:

    [D F D, Z; Z', Diag Z] >= 0  and  t <= log diag Z,    so that  e . t <= ldet D F D;
    U >= 0  and  U e = (s - e . m) (x - m).

The usual constraint [1, x'; x, X] >= 0 has no interior. But that matrix is congruent to U bordered
by zeros, and U >= 0 has an interior. Centring on m shrinks the large eigenvalue that X has along e
to the size of the others.

An affine *expression* is stored as a sparse row over the unknowns, with a last column for its
constant.
"""

from collections.abc import Iterator

import numpy as np
import scs
from scipy import sparse

from pyomo_mesp.bounds.bqp.relaxation import BQP, BQPDual, Iterate, fixed_and_free, mean_subset
from pyomo_mesp.problem.region import Region
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.limits import Limits


class SCSParams:
    """The limits on a solve, and the scaling of U.

    Attributes:
        steps_per_round: The most steps of SCS in one round, which a caller counts as one iteration.
        most_rounds: The most rounds in one solve.
        balance: The constraint U >= 0 is scaled by this. In units of the variance x (1 - x), U is
            about a hundred times as large as its multiplier, and this factor evens them out.
    """

    steps_per_round = 250
    most_rounds = 16
    balance = 0.1


class SCS:
    """The solver, which keeps its last solution so that each solve starts from it.

    At least one x must be free.
    """

    def __init__(self, bqp: BQP, region: Region) -> None:
        self._bqp = bqp
        self._region = region
        n = bqp.n
        ones, self._free = fixed_and_free(region)
        self._centre = x, _ = mean_subset(bqp.s, ones, self._free)
        k = int(self._free.sum())
        share = float(x[self._free][0])
        self._width = np.sqrt(share * (1 - share))
        self._m = m = x - self._free * self._width / np.sqrt(k)

        # Slices of the identity give the expressions for each group of unknowns, and for the
        # constant 1.
        i, j = np.nonzero(np.triu(np.outer(self._free, self._free), 1))
        sizes = np.cumsum([0, region.size, len(i), n * (n + 1) // 2, n, 1])
        unit = sparse.eye_array(sizes[-1], format="csr")
        self._z, pairs, self._Z, self._t, self._one = (
            unit[a:b] for a, b in zip(sizes, sizes[1:], strict=False)
        )
        pairs *= self._width**2
        xs = self._z[:n]
        free = self._free.nonzero()[0]
        diagonal = self._affine(1 - 2 * m, xs, m**2)[free]
        self._U = _scatter(i * n + j, pairs, n * n) + _scatter(j * n + i, pairs, n * n)
        self._U += _scatter(free * (n + 1), diagonal, n * n)
        i, j = np.divmod(np.arange(n * n), n)
        self._X = self._U + self._affine(m[j], xs[i], -m[i] * m[j]) + self._affine(m[i], xs[j], 0)
        self._start: dict[str, Array] = {}
        self._scale = 1.0

    def _affine(
        self, factor: Array, rows: sparse.csr_array, constant: Array | float
    ) -> sparse.csr_array:
        """The expressions ``factor[i] * rows[i] + constant[i]``."""
        column = sparse.csr_array(np.broadcast_to(constant, len(factor)).astype(float)[:, None])
        return sparse.csr_array(sparse.diags_array(factor) @ rows + column @ self._one)

    def _linear_rows(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The linear constraints, as the expressions that must be 0 and those that must be >= 0."""
        region = self._region
        n = self._bqp.n
        m = self._m
        free = self._free

        def slack(A: Array, b: Array) -> sparse.csr_array:
            size = np.linalg.norm(A, axis=1)
            size[size == 0] = 1.0
            return self._affine(-1 / size, sparse.csr_array(A) @ self._z, b / size)

        d = self._affine(np.ones(n), self._z[:n], -m)
        sums = sparse.kron(sparse.eye_array(n), np.ones((1, n)), format="csr") @ self._U
        face = (sums - (region.s - m.sum()) * d) / (self._width**2 * np.sqrt(n))
        box = np.eye(region.extras, region.size, n)
        box = np.vstack((box, -box))
        ends = np.append(region.upper[n:], -region.lower[n:])
        zero = slack(*region.equalities()), face[free], d[~free]
        positive = slack(region.A, region.b), slack(box[ends < np.inf], ends[ends < np.inf])
        return sparse.vstack(zero), sparse.vstack(positive)

    def _program(self, D: Array, log_tau: Array, gain: Array) -> tuple[dict, dict]:
        """The conic program, as the ``data`` and ``cone`` dictionaries that SCS takes."""
        bqp = self._bqp
        n = self._bqp.n
        free = self._free.nonzero()[0]
        zero, positive = self._linear_rows()
        i, j, weight = _packing(len(free))
        lifted = self._affine(
            weight * SCSParams.balance / self._width**2, self._U[free[i] * n + free[j]], 0
        )

        i, j = np.triu_indices(n)
        tau = np.exp(log_tau)[i] * (i == j)
        on = (i == j).nonzero()[0]
        F = self._affine(D[i] * D[j] * (bqp.R[i, j] - tau), self._X[i * n + j], D[i] ** 2 * tau)
        rows, columns, weight = _packing(2 * n)
        place = np.zeros((2 * n, 2 * n), np.intp)
        place[rows, columns] = np.arange(len(rows))
        places = np.concatenate((place[i, j], place[j, n + i], place.diagonal()[n:]))
        ldet = _scatter(places, sparse.vstack((F, self._Z, self._Z[on])), len(rows))
        logs = sparse.vstack((self._t, self._one[np.zeros(n, np.intp)], self._Z[on]), format="csr")
        logs = logs[np.arange(3 * n).reshape(3, n).T.ravel()]

        cones = sparse.vstack((zero, positive, self._affine(weight, ldet, 0), lifted, logs)).tocsc()
        c = gain @ self._z + (log_tau + bqp.log_c) @ self._z[:n] + np.ones(n) @ self._t
        # SCS 3.2 warns of a sparse array, as opposed to a matrix.
        A = sparse.csc_matrix(-cones[:, :-1])
        data = {"A": A, "b": cones[:, [-1]].toarray().ravel(), "c": -c[:-1]}
        return data, {"z": zero.shape[0], "l": positive.shape[0], "s": [2 * n, len(free)], "ep": n}

    def iterates(self, psi: Array, gain: Array, limits: Limits) -> Iterator[Iterate]:
        """Yield an iterate after each round of SCS, for this psi and linear objective ``gain``.

        The tolerance is divided by ten whenever SCS meets it.
        """
        bqp = self._bqp
        x = self._centre[0]
        log_tau = bqp.log_tau(psi)
        Phi = bqp.at(*self._centre, psi).Phi
        D = (Phi.diagonal() / (x + (1 - x) * np.exp(log_tau))) ** 0.25
        data, cone = self._program(D, log_tau, gain)
        eps = min(limits.tol / 10, 1e-3)
        for _ in range(SCSParams.most_rounds):
            found = scs.SCS(
                data,
                cone,
                eps_abs=eps,
                eps_rel=0.0,
                max_iters=SCSParams.steps_per_round,
                scale=self._scale,
                normalize=False,
                time_limit_secs=min(max(limits.remaining, 1e-6), 1e9),
                verbose=False,
            ).solve(bool(self._start), **self._start)
            info = found["info"]
            if info["status_val"] == scs.SIGINT:
                raise KeyboardInterrupt
            if not all(np.isfinite(found[key]).all() for key in "xys"):
                self._start = {}
                return
            self._start = {key: found[key] for key in "xys"}
            self._scale = info["scale"]
            yield self._iterate(found, cone["z"] + cone["l"], D, psi)
            if info["status_val"] == scs.SOLVED:
                eps /= 10

    def _iterate(self, found: dict, offset: int, D: Array, psi: Array) -> Iterate:
        """Convert the solution of SCS to an ``Iterate``.

        ``offset`` is the number of linear constraints, whose duals come before the semidefinite
        ones.
        """
        n = self._bqp.n
        free = self._free
        k = int(self._free.sum())
        point = np.append(found["x"], 1.0)
        y = found["y"][offset:]
        Phi = _unpack(y, 2 * n)[:n, :n] * np.outer(D, D)
        S = _unpack(y[n * (2 * n + 1) :], k) * SCSParams.balance / self._width**2
        # Off the diagonal, stationarity says that Phi o R + S = a e' + e a' for some vector a. Here
        # Phi and S are the duals of F and U.
        N = (Phi * self._bqp.R)[np.ix_(free, free)] + S
        sums = N.sum(axis=1) - N.diagonal()
        a = (sums - sums.mean()) / max(k - 2, 1) + sums.mean() / (2 * k - 2)
        u = np.zeros(n)
        u[free] = S.diagonal() - 2 * a
        z = self._z @ point
        X = (self._X @ point).reshape(n, n)
        return Iterate(z, X, psi, BQPDual(Phi, u, z[:n], np.ones(n)), found["info"]["res_pri"])


def _scatter(places: Indices, rows: sparse.csr_array, count: int) -> sparse.csr_array:
    """A sparse matrix of ``count`` rows that has ``rows`` at ``places``, and zeros elsewhere."""
    entries = np.ones(len(places)), (places, np.arange(len(places)))
    return sparse.csr_array(entries, shape=(count, len(places))) @ rows


def _packing(n: int) -> tuple[Indices, Indices, Array]:
    """The rows, columns and weights with which SCS lists a symmetric matrix as a vector."""
    i, j = np.triu_indices(n)
    return i, j, np.where(i == j, 1.0, np.sqrt(2))


def _unpack(packed: Array, n: int) -> Array:
    """The symmetric matrix of order n that SCS lists at the start of ``packed``."""
    i, j, weight = _packing(n)
    matrix = np.empty((n, n))
    matrix[i, j] = matrix[j, i] = packed[: len(i)] / weight
    return matrix
