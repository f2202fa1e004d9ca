"""An ADMM for the BQP relaxation, with congruence scaling and Anderson acceleration.

The relaxation (see ``relaxation.py``) maximises ldet F plus linear terms, where F = R o X + Diag((e
- x) tau). Here x is the relaxed choices, which sum to s, and X stands for x x'. R is the
correlation matrix, o is the entrywise product, and e is all ones. tau is a vector of parameters
that may be tuned to lower the bound, and psi is another form of it. z is x followed by the model's
other variables.

In Douglas-Rachford form, the method alternates between a proximal step on three separate *blocks*,
and a projection on the affine set that ties them to (z, X). The blocks are:

    D F D                   has the cost -ldet;
    E [1, d'; d, U] E       is semidefinite, on the face of the cone where e . x = s;
    G z                     lies in a box (the linear constraints, and other variables' bounds).

Here d = x - m and U = X - x m' - m x' + m m' are centred on a recent iterate m, and D and E are
diagonal scalings. Each entry of U then affects only one entry of F, so the affine step is a system
in z alone.

The *state* is the three blocks, each as its primal minus its dual, in one vector. The vector v is
the state followed by log tau.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.bounds.bqp.relaxation import BQP, BQPDual, Iterate, fixed_and_free, mean_subset
from pyomo_mesp.problem.region import Region
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import Limits


class ADMMParams:
    """The tuning of the ADMM.

    Attributes:
        most_steps: The most steps in one solve.
        report_interval: An iterate is reported after this many steps, which a caller counts as one
            iteration. Proving a bound from an iterate costs about as much as one step.
        rescale_interval: The most steps between two updates of m, D and E.
        over_relaxation: Each Douglas-Rachford step is lengthened by this factor.
        scale_step: In each step, log tau moves this share of the way to its best value for the
            current X.
        least_variance: E scales each x by its variance x (1 - x), which is taken to be at least
            this. With a smaller one, that x's multiplier would converge very slowly. When the duals
            are reported, an x with under half this variance counts as 0 or 1.
        anderson_memory: The number of past steps that Anderson acceleration uses.
    """

    most_steps = 2000
    report_interval = 10
    rescale_interval = 30
    over_relaxation = 1.6
    scale_step = 0.2
    least_variance = 0.02
    anderson_memory = 20


_Blocks = tuple[Array, Array, Array]


class ADMM:
    """The solver, which keeps its state so that each solve starts where the last one ended.

    At least one x must be free.
    """

    def __init__(self, bqp: BQP, region: Region) -> None:
        self._bqp = bqp
        n = bqp.n
        self._ones, self._free = fixed_and_free(region)
        self._unfixed = np.concatenate((self._free, np.ones(region.extras, bool)))
        E, e = region.equalities()
        self._rows = np.vstack((E, region.A, np.eye(region.extras, region.size, n)))
        self._low = np.concatenate((e, np.full(len(region.b), -np.inf), region.lower[n:]))
        self._high = np.concatenate((e, region.b, region.upper[n:]))
        self._units = _extra_units(np.vstack((E, region.A)), region)
        self._weight = np.full(n, 0.3)
        self._state = np.zeros(0)

    def iterates(
        self, psi: Array, gain: Array, limits: Limits, adapt: bool = False
    ) -> Iterator[Iterate]:
        """Yield ever better iterates for this psi and the linear objective ``gain``.

        With ``adapt``, the same iteration also minimises over psi. If the method diverges, the
        iterates end and the state is reset.
        """
        n = self._bqp.n
        self._gain = gain
        if not self._state.size:
            self._start(psi)
        v = np.concatenate((self._state, self._bqp.log_tau(psi)))
        anderson = _Anderson(len(v))
        rescale = ADMMParams.report_interval
        for k in range(1, ADMMParams.most_steps + 1):
            step = self._step(v, adapt)
            if not np.abs(step).max() < 1e30:
                self._state = np.zeros(0)
                return
            self._state = v[:-n]
            if k % ADMMParams.report_interval == 0 or limits.expired:
                yield self._iterate(v, step)
            if k == rescale:
                rescale += min(k, ADMMParams.rescale_interval)
                self._rescale()
                v = np.concatenate((self._state, v[-n:]))
                anderson = _Anderson(len(v))
            else:
                v = anderson.advance(v, ADMMParams.over_relaxation * step)

    def _split(self, v: Array) -> _Blocks:
        """View the three blocks of v, as two matrices and a vector."""
        n = self._bqp.n
        a = n * n
        b = n * n + (n + 1) ** 2
        return v[:a].reshape(n, n), v[a:b].reshape(n + 1, n + 1), v[b : b + len(self._rows)]

    def _start(self, psi: Array) -> None:
        """Start the state from the average of all subsets that respect the fixed variables."""
        bqp = self._bqp
        free = self._free
        x, X = mean_subset(bqp.s, self._ones, free)
        F = bqp.R * X + np.diag((1 - x) * np.exp(bqp.log_tau(psi)))
        Phi = bqp.at(x, X, psi).Phi
        Y = np.zeros((bqp.n + 1, bqp.n + 1))
        Y[0, 0] = 1.0
        Y[1:, 1:] = (X - np.outer(x, x)) * np.outer(free, free)
        S = np.diag(np.append(0.0, free * 1.0))
        z = np.concatenate((x, np.zeros(len(self._units))))
        rows = np.clip(self._rows @ z, self._low, self._high)
        self._set_state(x, (F, Y, rows), (Phi, S, np.zeros(len(rows))))

    def _rescale(self) -> None:
        """Centre on the current iterate, and choose the scalings again.

        For each variable, the balance between primal and dual is adjusted by how far each has moved
        since the last rescaling.
        """
        ZA, ZB, Zc = self._split(self._proximal)
        Theta, S, prices = self._split(self._proximal - self._state)
        primal = np.linalg.norm((ZB - self._at_last_rescale[0])[1:], axis=1) + 1e-14
        dual = np.linalg.norm(self._on_face(S - self._at_last_rescale[1])[1:], axis=1) + 1e-14
        self._weight = np.clip(self._weight * np.clip(0.7 * dual / primal, 0.2, 5), 3e-3, 1e4)

        DD = np.outer(self._D, self._D)
        EE = np.outer(self._E, self._E)
        x = np.clip(self._z[: self._bqp.n], 0.0, 1.0)
        T = np.eye(len(ZB))
        T[1:, 0] = self._m - x
        back = 2 * np.eye(len(T)) - T
        self._set_state(
            x,
            (ZA / DD, T @ (ZB / EE) @ T.T, Zc / self._g),
            (Theta * DD, back.T @ (S * EE) @ back, prices * self._g),
        )

    def _set_state(self, m: Array, primal: _Blocks, dual: _Blocks) -> None:
        """Set the centre m, choose the scalings, and build the state from these unscaled blocks.

        D and E are chosen so that each primal block and its dual have diagonals of similar size.
        """
        F, Y, rows = primal
        Phi, S, prices = dual
        free = self._free
        self._m = m
        self._D = np.abs(Phi.diagonal() / F.diagonal()).clip(1e-150, 1e150) ** 0.25
        variance = np.maximum(np.maximum(Y.diagonal()[1:], m * (1 - m)), ADMMParams.least_variance)
        share = free * variance / (variance @ free)
        # The part of S normal to the face is arbitrary, so it must not count.
        weighted_rows = S[1:, 1:] @ share
        dual_size = np.abs(S.diagonal()[1:] - 2 * weighted_rows + share @ weighted_rows)
        dual_size = np.maximum(dual_size, 1e-2 * (dual_size @ share) + 3e-3)
        E = np.where(free, (self._weight * dual_size / variance) ** 0.25, 1.0)
        self._E = np.append(2 * np.sqrt((E**2 * variance) @ share), E)
        null = np.append((m.sum() - self._bqp.s) / self._E[0], free / E)
        self._null = null / np.linalg.norm(null)
        self._prepare_affine()
        DD = np.outer(self._D, self._D)
        EE = np.outer(self._E, self._E)
        self._at_last_rescale = Y * EE, S / EE
        blocks = F * DD - Phi / DD, Y * EE - S / EE, rows * self._g - prices / self._g
        self._state = np.concatenate([block.ravel() for block in blocks])

    def _prepare_affine(self) -> None:
        """Eliminate U from the affine step's least-squares problem, leaving its Hessian in z.

        This also scales the rows of G.
        """
        bqp = self._bqp
        free = self._free
        n = self._bqp.n
        m = self._m
        D = self._D
        corner = self._E[0]
        E = self._E[1:]
        self._K = K = np.outer(D, D) * bqp.R
        np.fill_diagonal(K, 0.0)
        self._iH = np.outer(free / E, free / E)
        self._w = 1 / (1 + (K * self._iH) ** 2)
        W = self._w * K**2
        H = np.zeros((len(self._unfixed),) * 2)
        H[:n, :n] = 2 * W * np.outer(m, m)
        H[range(n), range(n)] = 2 * W @ m**2 + (E**2 * (1 - 2 * m)) ** 2 + 2 * (corner * E) ** 2
        column_scales = np.concatenate((free / H.diagonal()[:n], self._units**2))
        row_norms = self._rows**2 @ column_scales
        self._g = 1 / np.sqrt(np.where(row_norms > 0, row_norms, 1.0))
        # The cardinality row is always active, so it can be stiff.
        self._g[0] *= 10
        self._G = self._rows * self._g[:, None]
        self._H = H + self._G.T @ self._G
        self._factored: tuple[Array, Array] | None = None

    def _on_face(self, B: Array) -> Array:
        """P B P, where P projects out the null vector that every feasible second block has."""
        a = B @ self._null
        a = np.outer(a - (a @ self._null) / 2 * self._null, self._null)
        return B - a - a.T

    def _step(self, v: Array, adapt: bool) -> Array:
        """The change in v: the Douglas-Rachford residual, followed by the move in log tau."""
        bqp = self._bqp
        n = self._bqp.n
        A, B, c = self._split(v)
        values, vectors = _eigh(A)
        root = np.sqrt(values**2 + 4)
        vectors *= np.sqrt(np.where(values > 0, (values + root) / 2, 2 / (root + np.abs(values))))
        ZA = vectors @ vectors.T
        values, vectors = _eigh(self._on_face(B))
        vectors = vectors[:, values > 0] * np.sqrt(values[values > 0])
        ZB = vectors @ vectors.T
        Zc = np.clip(c, self._low * self._g, self._high * self._g)
        self._proximal = Z = np.concatenate((ZA.ravel(), ZB.ravel(), Zc))

        log_tau = bqp.log_tau(bqp.psi(v[-n:]))
        step = np.zeros_like(v)
        step[:-n] = self._affine(2 * Z - v[:-n], log_tau) - Z
        if adapt:
            X = self._lifted()
            with suppress(DomainError):
                best = bqp.at(X.diagonal(), X, bqp.psi(log_tau)).balanced_scale()
                step[-n:] = ADMMParams.scale_step * np.clip(bqp.log_tau(best) - v[-n:], -1, 1)
        return step

    def _lifted(self) -> Array:
        """X as recovered from the second block, which is semidefinite even before convergence."""
        Y = self._split(self._proximal)[1] / np.outer(self._E, self._E)
        half = np.outer(Y[0, 1:] + Y[0, 0] * self._m / 2, self._m)
        return Y[1:, 1:] + half + half.T

    def _affine(self, v: Array, log_tau: Array) -> Array:
        """The affine step: the blocks nearest to v that come from a single (z, X).

        The objective's linear terms are included in this least-squares problem. The z and X are
        stored, and the blocks are returned as one vector.
        """
        n = self._bqp.n
        m = self._m
        K = self._K
        iH = self._iH
        w = self._w
        free = self._free
        A, B, c = self._split(v)
        D2 = self._D**2
        corner = self._E[0]
        E = self._E[1:]
        tau = np.exp(log_tau)
        mm = np.outer(m, m)
        in_F = D2 * (1 - tau)
        in_U = E**2 * (1 - 2 * m)
        rhs = self._gain + c @ self._G
        rhs[:n] += log_tau + self._bqp.log_c + 2 * (w * K * (A - K * (B[1:, 1:] * iH - mm))) @ m
        rhs[:n] += in_F * (A.diagonal() - D2 * tau) + in_U * (B.diagonal()[1:] - (E * m) ** 2)
        rhs[:n] += 2 * corner * E * (B[0, 1:] + corner * E * m)
        z = np.zeros(len(rhs))
        z[:n] = self._ones
        rhs -= self._H @ z
        if self._factored is None or not np.array_equal(self._factored[0], log_tau):
            H = self._H.copy()
            H[range(n), range(n)] += in_F**2
            self._factored = log_tau, lapack.dpotrf(H[np.ix_(self._unfixed, self._unfixed)])[0]
        z[self._unfixed] = lapack.dpotrs(self._factored[1], rhs[self._unfixed])[0]
        self._z = z
        x = z[:n]

        L = np.outer(x, m)
        L = L + L.T - mm
        Y = np.empty_like(B)
        Y[1:, 1:] = w * (K * iH * (A - K * L) + B[1:, 1:]) * (iH > 0)
        self._X = L + Y[1:, 1:] * iH
        np.fill_diagonal(self._X, x)
        F = K * self._X
        np.fill_diagonal(F, D2 * (x + (1 - x) * tau))
        np.fill_diagonal(Y, np.append(corner**2, free * (in_U * x + (E * m) ** 2)))
        Y[0, 1:] = Y[1:, 0] = corner * E * (x - m)
        return np.concatenate((F.ravel(), Y.ravel(), self._G @ z))

    def _iterate(self, v: Array, step: Array) -> Iterate:
        """The current point and its duals, as an ``Iterate``.

        The duals are taken after the affine step. They then satisfy stationarity exactly, and only
        their signs (semidefiniteness) may be off.
        """
        n = self._bqp.n
        E = self._E[1:]
        Theta, S, _ = self._split(self._proximal - v[:-n] - step[:-n])
        Phi = Theta * np.outer(self._D, self._D)
        x = self._z[:n]
        residual = float(np.abs(step[:-n]).max())
        # For an x at 0 or 1, the dual's quadratic is more concave than it needs to be. Lowering its
        # multiplier uses some of that excess, and tilts the cut's slope towards the end where x
        # already is.
        spare = 10 * residual * (x * (1 - x) < ADMMParams.least_variance / 2)
        dual = BQPDual(Phi, (S.diagonal()[1:] - spare) * E**2, x, 1 / E)
        return Iterate(self._z, self._X, self._bqp.psi(v[-n:]), dual, residual)


class _Anderson:
    """Type-II Anderson acceleration of the fixed-point iteration v <- v + step(v)."""

    def __init__(self, size: int) -> None:
        self._steps, self._images = np.empty((2, ADMMParams.anderson_memory, size))
        self._gram = np.empty((ADMMParams.anderson_memory, ADMMParams.anderson_memory))
        self._count = 0
        self._last: tuple[Array, Array, float] | None = None

    def advance(self, v: Array, step: Array) -> Array:
        """The next v, extrapolated from the recent steps.

        If the last extrapolation more than doubled the step's norm, it is undone and the history is
        cleared.
        """
        image = v + step
        norm = float(np.linalg.norm(step))
        last = self._last
        self._last = (image, step, norm)
        if last is None:
            return image
        if self._count and not norm <= 2 * last[2]:
            self._count = 0
            self._last = None
            return last[0]
        slot = self._count % ADMMParams.anderson_memory
        used = min(self._count + 1, ADMMParams.anderson_memory)
        self._count += 1
        self._images[slot] = image - last[0]
        self._steps[slot] = step - last[1]
        steps = self._steps[:used]
        self._gram[slot, :used] = self._gram[:used, slot] = steps @ steps[slot]
        gram = self._gram[:used, :used]
        ridge = 1e-10 * gram.diagonal() + 1e-8 * norm**2 + 1e-300
        return image - np.linalg.solve(gram + np.diag(ridge), steps @ step) @ self._images[:used]


def _eigh(A: Array) -> tuple[Array, Array]:
    values, vectors, _ = lapack.dsyevd(A.T)
    return values, vectors


def _extra_units(rows: Array, region: Region) -> Array:
    """For each variable other than x, a change that matters about as much as changing one x."""
    n = region.n
    size = np.abs(rows[:, :n]).max(axis=1)
    effect = (np.abs(rows[size > 0, n:]) / size[size > 0, None]).max(axis=0, initial=0.0)
    effect = np.where(effect > 0, effect, np.abs(region.gain[n:]))
    return 1 / np.where(effect > 0, effect, 1.0)
