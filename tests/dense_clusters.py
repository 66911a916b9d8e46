"""The cluster jackknife with n-by-n matrices, sharing no code with the package.

Estimators return (β, covariance) and tests (statistic, p-value).
"""

import inspect
from dataclasses import dataclass

import numpy as np
from scipy import integrate, linalg, optimize, sparse, special
from scipy.sparse.linalg import LinearOperator, cg

TOLERANCE = 1e-8


def projection(X):
    lengths = np.linalg.norm(X, axis=0)
    Q = linalg.orth(X[:, lengths > 0] / lengths[lengths > 0], 1e-9) if lengths.any() else X[:, :0]
    return Q @ Q.T


def inverse_root(S):
    """The symmetric square root of the pseudo-inverse."""
    values, vectors = np.linalg.eigh(S)
    kept = values > TOLERANCE
    return vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T


class Jackknife:
    """All that depends on the controls W, the instruments Z, the clusters and the weights alone."""

    def __init__(self, W, Z, groups=None, weights=None):
        self.root = np.sqrt(np.ones(len(Z)) if weights is None else weights)[:, None]
        self.kept = projection(self.root * np.c_[W, Z]).diagonal() < 1 - TOLERANCE
        self.W, Z = (self.root * W)[self.kept], (self.root * Z)[self.kept]
        n = self.nobs = len(Z)
        codes = (
            np.arange(n) if groups is None else np.unique(groups[self.kept], return_inverse=True)[1]
        )
        self.sums = sparse.csr_array((np.ones(n), (codes, np.arange(n))))
        same = codes[:, None] == codes

        P = projection(np.c_[self.W, Z])
        values, vectors = np.linalg.eigh(P * same)
        nested = vectors[:, values > 1 - TOLERANCE]
        P1 = projection(np.c_[self.W, nested])
        M, M1, P2 = np.eye(n) - P, np.eye(n) - P1, P - P1
        self.n_instruments = round(np.trace(P2))
        self.n_groups = int((self.sums @ (P - nested @ nested.T).diagonal() > TOLERANCE).sum())

        i, j = np.nonzero(same)

        def sandwich(entries):
            return M1 @ (sparse.csr_array((entries, (i, j)), shape=(n, n)) @ M1)

        system = LinearOperator((len(i),) * 2, lambda entries: sandwich(entries)[i, j], dtype=float)
        # SciPy 1.12 renamed the tolerance.
        tolerance = "rtol" if "rtol" in inspect.signature(cg).parameters else "tol"
        self.A = P2 - sandwich(cg(system, P2[i, j], atol=1e-13, **{tolerance: 1e-12})[0])
        self.P2_blocks = P2 * same
        assert np.abs(self.A[i, j]).max() < 1e-10
        if self.n_groups < 3 or np.sum(self.A**2) < TOLERANCE:
            raise ValueError("The instruments carry no information across these groups.")
        self.M1, self.to_E, self.to_V = M1, inverse_root(M1 * same) @ M1, inverse_root(M * same) @ M

    def moments(self, Y):
        """The summary of Y = (y, X) from which every statistic follows."""
        Y = self.M1 @ (self.root * Y)[self.kept]
        AY, E, V = self.A @ Y, self.to_E @ Y, self.to_V @ Y
        terms = AY[:, :, None] * E[:, None] + V[:, :, None] * AY[:, None]
        scores = (self.sums @ terms.reshape(len(Y), -1)).reshape(-1, *terms.shape[1:])

        right = [self.sums.multiply(e).tocsr() @ self.A for e in E.T]
        EE, VE = (
            np.array([[self.sums.multiply(a) @ b.T for b in right] for a in F.T]) for F in (E, V)
        )
        VE = VE + VE.swapaxes(2, 3)
        Q, R = (np.tensordot(T, T, [(2, 3), (2, 3)]) for T in (VE, EE))
        sizes = self.n_instruments, self.n_groups, round(np.trace(self.M1))
        return Moments(Y.T @ AY, Y.T @ Y, scores, Q / 2, 2 * R, *sizes)

    def with_controls(self, Y, constant=None):
        """(γ, β) and their covariance, for JIVE or, given `constant`, for Fuller."""
        beta, _, influence = self.moments(Y).estimate(constant)
        Y, solver = (self.root * Y)[self.kept], np.linalg.pinv(self.W, 1e-10)
        e = Y @ np.r_[1, -beta]
        own = self.sums @ (solver * (e - self.W @ (solver @ e))).T
        influence = np.c_[own - influence @ (solver @ Y[:, 1:]).T, influence]
        return np.r_[solver @ e, beta], influence.T @ influence


@dataclass(frozen=True)
class Moments:
    N: np.ndarray  # Y′AY
    B: np.ndarray  # Y′M₁Y
    scores: np.ndarray  # s[g, a, b], for column a of Y as the regressor and column b as the error
    Q: np.ndarray  # Σ_{g<h} p[a, b] p[c, d]
    R: np.ndarray  # 2 Σ_{g≠h} t[a, b] t[c, d]
    k: int
    G: int
    m: int

    def spread(self, X, b):
        """The scores of (YX)′A(Yb), rescaled so that their cross-product is the variance V."""
        s = self.scores @ b @ X
        Q = X.T @ np.einsum("abcd,b,d->ac", self.Q, b, b) @ X
        mu, v = linalg.eigh(s.T @ s, Q)
        return s @ v * np.sqrt(np.maximum(mu - 1, 1) / mu) @ v.T @ Q

    def estimate(self, constant=None):
        """β, its covariance, and each cluster's influence on it."""
        H, X = self.N, np.eye(len(self.N))[:, 1:]
        if constant is not None:
            H = H - (linalg.eigvalsh(self.N, self.B)[0] - constant / self.m) * self.B
        beta = np.linalg.solve(H[1:, 1:], H[1:, 0])
        b = np.r_[1, -beta]
        if constant is not None:
            X = X - np.outer(b, b @ self.B @ X) / (b @ self.B @ b)
        influence = self.spread(X, b) @ np.linalg.inv(H[1:, 1:])
        return beta, influence.T @ influence, influence

    def jive(self):
        return self.estimate()[:2]

    def t_pvalue(self, t):
        return 2 * special.stdtr(self.G - 1, -np.abs(t))

    def _wald(self, X, b):
        s, total = self.spread(X, b), X.T @ self.N @ b
        return total @ np.linalg.solve(s.T @ s, total)

    def _columns(self, value):
        """b, and the tested and free columns of Y. None in `value` leaves a coefficient free."""
        value = np.atleast_1d(np.array(value, dtype=float))
        X, free = np.eye(len(self.N))[:, 1:], np.isnan(value)
        return np.r_[1, -np.nan_to_num(value)], X[:, ~free], X[:, free]

    def score(self, value):
        b, X, F = self._columns(value)
        partial = np.eye(len(b)) - F @ np.linalg.solve(F.T @ self.N @ F, F.T @ self.N)
        statistic = self._wald(partial @ X, partial @ b) / X.shape[1]
        return statistic, special.fdtrc(X.shape[1], self.G - 1, statistic)

    def standardized(self, b):
        return b @ self.N @ b / np.sqrt(self.R @ b @ b @ b @ b)

    def _chi2(self, statistic):
        return max(self.k + np.sqrt(2 * self.k) * statistic, 0)

    def ar(self, value):
        b, _, F = self._columns(value)
        statistic = self.standardized(b)
        if F.size:
            basis = np.c_[b, F] @ np.linalg.inv(
                linalg.cholesky(np.c_[b, F].T @ self.B @ np.c_[b, F])
            )
            starts = np.random.default_rng(0).normal(size=(20, basis.shape[1]))
            statistic = min(
                optimize.minimize(lambda c: self.standardized(basis @ c), c).fun for c in starts
            )
        return statistic, special.chdtrc(self.k, self._chi2(statistic))

    def clr(self, value):
        """For one endogenous regressor."""
        if self.k == 1:
            return self._chi2(self.ar(value)[0]), self.ar(value)[1]
        b = np.r_[1, -value]
        slope = self.R @ b @ b @ b
        x = np.array([0, 1]) - b * slope[1] / (slope @ b)
        ar, r = self._chi2(self.standardized(b)), self._chi2(self.standardized(x))
        lr = (ar - r + np.sqrt((ar - r) ** 2 + 4 * self._wald(x[:, None], b) * r)) / 2

        def density(angle):
            z, left = np.sqrt(lr) * np.sin(angle), np.cos(angle)
            return np.exp(-(z**2) / 2) * left * special.chdtrc(self.k - 1, (lr + r) * left**2)

        return lr, special.chdtrc(1, lr) + np.sqrt(2 * lr / np.pi) * integrate.quad(
            density, 0, np.pi / 2
        )[0]

    def overid(self):
        statistic = self._chi2(self.standardized(linalg.eigh(self.N, self.B)[1][:, 0]))
        return statistic, special.chdtrc(self.k - len(self.N) + 1, statistic)

    def strength(self):
        return np.array([self.standardized(b) for b in np.eye(len(self.N))[1:]])
