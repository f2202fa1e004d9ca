"""The function Phi of eigenvalues on which the factorization bounds rest, with its derivatives.

The covariance is F F' + t I, for a factor F and a shift t >= 0. x >= 0 is the relaxed choice of a
subset S of s variables, and X = Diag(x). Let lambda be the eigenvalues of F' X F in descending
order, Q its eigenvectors, and U = F Q with the columns u_a. Nikolov's index iota is the least
number for which the next eigenvalue is at most delta - t, where

    delta = t + (sum of lambda_b over b > iota) / (s - iota),
    beta_a = 1 / (lambda_a + t) for a <= iota, and 1 / delta after that,
    Phi = -(sum of log beta_a over a <= s).

The first iota eigenvalues are the *top*, and the others are the *tail*. Phi is concave in x, and at
a subset it is the log-determinant (ldet) of the subset's covariance. ``o`` is the entrywise
product.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import afford
from pyomo_mesp.support.rounding import EPS
from pyomo_mesp.support.work import charge


class SpectrumParams:
    """The tolerances to which ``Spectrum.couplings`` approximates a part of the Hessian.

    Attributes:
        exact: For the Hessian that external solvers get, directly or through Pyomo.
        fine: For a Newton step in x and the scaling together.
        rough: For a Newton step in x alone.
    """

    exact = 1e-14
    fine = 1e-3
    rough = 2e-2


class Spectrum:
    """Phi at one x, with the quantities that the module's docstring defines.

    Attributes:
        value: Phi.
        lam: The eigenvalues lambda.
        squares: U o U.
        prices: The generalized gradient of Phi in x, which is diag(U Diag(beta) U').
    """

    def __init__(self, F: Array, x: Array, s: int, t: float = 0.0) -> None:
        if x.min() < 0:
            raise DomainError("the factorization bound needs x >= 0")
        self.x = x
        self.s = s
        self.t = t
        afford(15 * len(F) * F.shape[1] ** 2)
        charge(2e-4 + F.size * (1.2e-7 + 4e-10 * len(F)))
        B = F * np.sqrt(x)[:, None]
        lam, Q, failed = lapack.dsyevd((B.T @ B).T, lower=1, overwrite_a=1)
        lam = lam[::-1]
        Q = Q[:, ::-1]
        if failed or not lam[s - 1] + t > 1e-6 * lam[0]:
            # Forming B'B lost small eigenvalues that matter here, so use the singular values of B.
            try:
                _, sigma, Qt = np.linalg.svd(B)
            except np.linalg.LinAlgError as error:
                raise DomainError(str(error)) from None
            lam = sigma**2
            Q = Qt.T
        lam = self.lam = np.maximum(lam, 0.0)
        means = lam[::-1].cumsum()[::-1][:s] / np.arange(s, 0, -1)
        iota = self.iota = int((means >= lam[:s]).argmax())
        self.delta = float(means[iota]) + t
        if not self.delta > 1e-290:
            raise DomainError("x has too few positive entries for the factorization bound")
        self.beta = 1.0 / np.maximum(lam + t, self.delta)
        self.U = F @ Q
        self.squares = self.U * self.U
        self.prices = self.squares @ self.beta
        self.value = -float(np.log(self.beta[:s]).sum())

    @cached_property
    def safe_prices(self) -> Array:
        """The prices, rounded up for the error in U and in Q's orthogonality."""
        noise = 4 * len(self.lam) * EPS * np.sqrt(self.squares.sum(axis=1) / self.delta)
        return (np.sqrt(self.prices) + noise) ** 2

    @property
    def intercept(self) -> float:
        """The constant in the bound ldet (F F' + t I)[S,S] <= intercept + prices[S].sum().

        The bound holds for any orthogonal Q, so the eigenvectors need not be accurate.
        """
        s = self.s
        rounding = 8 * EPS * (abs(self.value) + s * len(self.lam))
        return self.value - s + self.t * float(self.beta[:s].sum()) + rounding

    def couplings(self, tol: float) -> list[tuple[Array, Array]]:
        """A low-rank approximation of the Hessian's coefficients between the top and the tail.

        The *coupling* of a <= iota and b > iota is (1 / delta - beta_a) / (lambda_a - lambda_b).
        That is a Cauchy matrix up to scaling, so cross approximation converges geometrically.

        Returns:
            Pairs (left, right) of vectors, whose outer products sum to the matrix of couplings. The
            scaled matrix has entries from 0 to 1, and each is matched to within ``tol``.
        """
        iota = self.iota
        if not iota:
            return []
        top = self.lam[:iota, None]
        tail = self.lam[iota:]
        rest = np.clip((top + self.t - self.delta) / np.maximum(top - tail, 1e-300), 0.0, 1.0)
        weight = self.beta[:iota] / self.delta
        terms = []
        for _ in range(min(rest.shape)):
            a, b = divmod(int(np.abs(rest).argmax()), rest.shape[1])
            if abs(rest[a, b]) <= tol:
                break
            left = rest[:, b] / rest[a, b]
            right = rest[a].copy()
            rest -= left[:, None] * right
            terms.append((left * weight, right))
        return terms

    def curvature(self, tol: float) -> Array:
        """Minus the Hessian of Phi in x, with the couplings approximated to within ``tol``."""
        return self._quadratic(self._grams(self.U, self.couplings(tol)), self._tail(self.U))

    def shift_curvatures(self) -> tuple[Array, Array, Array, Array]:
        """Derivatives of Phi when a vector q is added to the diagonal of X^1/2 F F' X^1/2.

        That matrix has the same nonzero eigenvalues as F' X F. The derivatives are taken at q = 0,
        and are needed to tune the scaling of the augmented bound, which has t > 0.

        Returns:
            Minus the Hessian in x, the gradient in q, minus the Hessian in q, and minus the mixed
            derivative in (q, log x). The last omits its diagonal term, Diag(gradient in q).
        """
        root = np.sqrt(self.x)
        # The columns of X^1/2 U are multiples of the eigenvectors, but those of tiny eigenvalues
        # are mostly rounding error. A QR factorization makes them all orthonormal.
        Z = np.linalg.qr(self.U * root[:, None])[0]
        terms = self.couplings(SpectrumParams.fine)
        of_u = self._grams(self.U, terms)
        of_z = self._grams(Z, terms)
        tail_u = self._tail(self.U)
        tail_z = self._tail(Z)
        mixed = of_u[0] * of_z[0]
        for k in range(1, len(of_u), 2):
            mixed += of_u[k] * of_z[k + 1] + of_z[k] * of_u[k + 1]
        mixed *= np.outer(root, root)
        mixed += np.outer(tail_z, tail_u * self.x)
        in_x = self._quadratic(of_u, tail_u)
        in_q = self._quadratic(of_z, tail_z)
        return in_x, (Z * Z) @ self.beta, in_q, mixed

    def _tail(self, U: Array) -> Array:
        """The vector whose outer product with itself is the tail's part of minus the Hessian.

        It holds the squared norm of each row of U's tail columns, divided by delta sqrt(s - iota).
        """
        tail = U[:, self.iota :]
        return np.vecdot(tail, tail) / (self.delta * np.sqrt(self.s - self.iota))

    def _grams(self, U: Array, terms: list[tuple[Array, Array]]) -> list[Array]:
        """The weighted Gram matrices of U's columns from which the Hessian is assembled.

        The first is P, the sum of beta_a u_a u_a' over the top. Two more follow for each pair
        (left, right) in ``terms``: the top's weighted by ``left``, and the tail's by ``right``.
        """
        top = U[:, : self.iota]
        tail = U[:, self.iota :]
        grams = [(top * self.beta[: self.iota]) @ top.T]
        for left, right in terms:
            afford(3 * len(U) * U.size)
            grams += [(top * left) @ top.T, (tail * right) @ tail.T]
        return grams

    @staticmethod
    def _quadratic(grams: list[Array], tail: Array) -> Array:
        """Assemble minus the Hessian from the results of ``_grams`` and ``_tail``.

        It is P o P + tail tail' + 2 (sum of coupling_ab (u_a o u_b)(u_a o u_b)'), with P =
        grams[0].
        """
        H = grams[0] * grams[0]
        H += tail[:, None] * tail
        for k in range(1, len(grams), 2):
            H += 2.0 * grams[k] * grams[k + 1]
        return H
