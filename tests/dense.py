"""Each statistic as a plain calculation with n-by-n matrices, sharing no code with the package."""

import numpy as np
from numpy.linalg import inv, pinv
from scipy import linalg, sparse


def array(values):
    return values.toarray() if sparse.issparse(values) else np.asarray(values)


def projector(Z):
    Q = linalg.orth(Z) if Z.shape[1] else Z
    return Q @ Q.T


class Dense:
    def __init__(self, model, weights=None):
        blocks = model.blocks
        root = np.ones((len(blocks.Y), 1)) if weights is None else np.sqrt(array(weights))[:, None]
        self.Y, self.Z1, self.Z2 = (root * array(b) for b in (blocks.Y, blocks.Z1, blocks.Z2))
        self.y, self.Y2 = self.Y[:, 0], self.Y[:, 1:]
        self.X = np.column_stack([self.Z1, self.Y2])
        self.n, self.g = self.Y2.shape
        self.P, self.P1 = projector(np.column_stack([self.Z1, self.Z2])), projector(self.Z1)
        self.P2 = self.P - self.P1
        self.M = np.eye(self.n) - self.P
        self.M1 = np.eye(self.n) - self.P1
        self.k1, self.k2 = round(np.trace(self.P1)), round(np.trace(self.P2))
        self.q = self.n - self.k1 - self.k2
        self.G, self.H = self.Y.T @ self.P2 @ self.Y, self.Y.T @ self.M @ self.Y
        self.nu = linalg.eigh(self.G, self.H, eigvals_only=True)[0]
        self.tau = self.k2 * (1 + self.k2 / self.q)
        self.d = np.diag(self.P2) - self.k2 / self.q * np.diag(self.M)

    def kclass(self, kappa):
        instruments = self.X - kappa * self.M @ self.X
        return np.linalg.solve(instruments.T @ self.X, instruments.T @ self.y)

    def sandwich(self, kappa, kernel):
        """`kernel` is the n-by-n matrix of the weights of pairs of rows."""
        instruments = self.X - kappa * self.M @ self.X
        scores = instruments * (self.y - self.X @ self.kclass(kappa))[:, None]
        bread = inv(instruments.T @ self.X)
        return bread @ scores.T @ kernel @ scores @ bread

    def errors(self, kappa):
        theta = self.kclass(kappa)
        b = np.append(1, -theta[-self.g :])
        sigma2, c = b @ self.H @ b / self.q, self.H[1:] @ b / self.q
        w = self.M @ self.Y2 - np.outer(self.M @ self.Y @ b, c) / sigma2
        return b, sigma2, c, self.y - self.X @ theta, w

    def many(self, kappa, kind="many", sign=-1, less=0):
        _, sigma2, c, u, w = self.errors(kappa)
        D = sigma2 * self.H[1:, 1:] / self.q + sign * np.outer(c, c)
        extra, left = self.tau * D - less, np.diag(self.M)
        if kind == "many-elliptical":
            extra += self.d @ self.d * (np.mean(u**4) / sigma2**2 - 3) / 3 * D
        if kind == "many-nonnormal":
            third = np.outer(self.d @ self.P2 @ self.Y2, u**2 @ w) / left.sum()
            fourth = (w.T * (u**2 - np.mean(u**2))) @ w / (left @ left)
            extra += third + third.T + self.d @ self.d * fourth
        Q = self.X.T @ (np.eye(self.n) - kappa * self.M) @ self.X
        return inv(Q) @ (sigma2 * Q + linalg.block_diag(np.zeros((self.k1,) * 2), extra)) @ inv(Q)

    def efficient(self):
        b, sigma2, _, u, w = self.errors(1 + self.nu)
        S = b @ (self.G - self.k2 / self.q * self.H) @ b
        v = 2 * sigma2**2 * self.tau + self.d @ self.d * (np.mean(u**4) - 3 * sigma2**2)
        t = self.d @ self.P2 @ self.Y2 * np.mean(u**3) + self.d @ self.d * (u**3 @ w) / self.q
        beta = -b[1:] - inv((self.G - self.nu * self.H)[1:, 1:]) @ t * S / v
        return beta, self.many(1 + self.nu, "many-nonnormal", less=np.outer(t, t) / v)

    def ratio(self, beta):
        b = np.append(1, -np.asarray(beta))
        return b @ self.G @ b / (b @ self.H @ b)

    def kleibergen(self, beta):
        u = self.Y @ np.append(1, -np.asarray(beta))
        purged = self.Y2 - np.outer(u, u @ self.M @ self.Y2) / (u @ self.M @ u)
        T = self.P2 @ purged
        return self.q * (u @ T @ inv(T.T @ T) @ T.T @ u) / (u @ self.M @ u)

    def robust_ar_and_k(self, beta, kernel):
        Z, u = self.M1 @ self.Z2, self.M1 @ self.Y @ np.append(1, -np.asarray(beta))
        scores = Z * u[:, None]
        precision, f = inv(scores.T @ kernel @ scores), Z.T @ u
        D = np.column_stack(
            [
                Z.T @ x - (Z * x[:, None]).T @ kernel @ scores @ precision @ f
                for x in (self.M1 @ self.Y2).T
            ]
        )
        score = D.T @ precision @ f
        return f @ precision @ f, score @ inv(D.T @ precision @ D) @ score

    def ujive(self):
        A = self.P2 - (np.diag(self.P2) / np.diag(self.M))[:, None] * self.M
        instruments = A @ self.Y2
        bread = inv(instruments.T @ self.Y2)
        beta = bread @ instruments.T @ self.y
        error = self.y - self.Y2 @ beta
        e = self.M1 @ error
        influence = (
            instruments * e[:, None] + (A.T @ error)[:, None] * (self.M @ self.Y2)
        ) @ bread.T
        on_controls = (pinv(self.Z1) * e - pinv(self.Z1) @ self.Y2 @ influence.T).T
        influence = np.column_stack([on_controls, influence])
        return np.append(pinv(self.Z1) @ error, beta), influence.T @ influence

    def hful(self, constant):
        deleted = self.P - np.diag(np.diag(self.P))
        both = np.column_stack([self.y, self.X])
        root = linalg.eigh(both.T @ deleted @ both, both.T @ both, eigvals_only=True)[0]
        step = (1 - root) * constant / self.n
        shifted = deleted - (root - step) / (1 - step) * np.eye(self.n)
        bread = inv(self.X.T @ shifted @ self.X)
        theta = bread @ self.X.T @ shifted @ self.y
        e = self.y - self.X @ theta
        purged = self.X - np.outer(e, e @ self.X) / (e @ e)
        first, second = (deleted @ purged) * e[:, None], purged * e[:, None]
        overid = e @ deleted @ e / np.sqrt(e**2 @ deleted**2 @ e**2 / (self.n - self.q))
        middle = first.T @ first + second.T @ deleted**2 @ second
        return theta, bread @ middle @ bread, overid + self.n - self.q

    @property
    def A(self):
        theta = np.linalg.lstsq(self.M1**2, np.diag(self.P2), rcond=None)[0]
        return self.P2 - self.M1 * theta @ self.M1

    def jackknife_ar(self, b):
        e, A, left = self.Y @ b, self.A, np.diag(self.M)
        weights = A**2 / (np.outer(left, left) + self.M**2)
        np.fill_diagonal(weights, 0)
        products = (self.M1 @ e) * (self.M @ e)
        return e @ A @ e / np.sqrt(2 * products @ weights @ products)
