"""GMM, CUE, the robust tests and the bootstraps in their textbook forms, by refitting."""

from itertools import combinations, product

import numpy as np
from numpy.linalg import inv, lstsq
from scipy import linalg, optimize

from dense import Dense, projector


def same(labels):
    labels = np.asarray(labels)
    return 1.0 * (labels[:, None] == labels)


def cluster_pairs(ways, n_params=None):
    """The weight of each pair of rows under one or more ways of clustering."""
    total, n = 0, len(ways[0])
    for some in (s for size in (1, 2, 3) for s in combinations(ways, size)):
        pairs = np.prod([same(way) for way in some], axis=0)
        count = np.sum(1 / pairs.sum(axis=0))
        factor = 1 if n_params is None else count / (count - 1) * (n - 1) / (n - n_params)
        total = total - (-1) ** len(some) * factor * pairs
    return total


def lag_pairs(time, kernel, maxlags):
    x = np.abs(np.subtract.outer(np.asarray(time), np.asarray(time))) / (maxlags + 1)
    if kernel == "quadratic-spectral":
        with np.errstate(invalid="ignore", divide="ignore"):
            angle = 6 * np.pi * x / 5
            weights = 25 / (12 * np.pi**2 * x**2) * (np.sin(angle) / angle - np.cos(angle))
        return np.where(x == 0, 1, weights)
    if kernel == "parzen":
        return np.select([x <= 0.5, x <= 1], [1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3])
    return np.maximum(1 - x, 0) if kernel == "bartlett" else 1.0 * (x < 1)


def meat(Z, u, pairs):
    return (Z.T * u) @ pairs @ (Z * u[:, None])


def kclass(y, x, W, Z, rule):
    """The coefficients of (W, x), the instruments, and the residuals. `rule` is of ν, K₂ and q."""
    Y, identity = np.column_stack([y, x]), np.eye(len(y))
    M1, M = identity - projector(W), identity - projector(np.hstack([W, Z]))
    nu = linalg.eigvalsh(Y.T @ M1 @ Y, Y.T @ M @ Y)[0] - 1
    X = np.column_stack([W, x])
    instruments = X - rule(nu, np.trace(M1 - M), np.trace(M)) * M @ X
    theta = lstsq(instruments.T @ X, instruments.T @ y, rcond=1e-11)[0]
    return theta, instruments, y - X @ theta


class Robust(Dense):
    def gmm(self, pairs, columns=slice(None)):
        """Coefficients, covariance and J, from some instruments and the full TSLS residuals."""
        Z = np.hstack([self.Z1, self.Z2[:, columns]])
        weight = Z @ inv(meat(Z, self.y - self.X @ self.kclass(1), pairs)) @ Z.T
        covariance = inv(self.X.T @ weight @ self.X)
        theta = covariance @ self.X.T @ weight @ self.y
        return theta, covariance, (u := self.y - self.X @ theta) @ weight @ u

    def cue(self, pairs):
        """β, Newey and Windmeijer's covariance by numerical derivatives, and J."""
        Z, X = self.M1 @ self.Z2, self.M1 @ self.Y2

        def J(beta):
            return self.robust_ar_and_k(beta, pairs)[0]

        options = {"xatol": 1e-9, "fatol": 1e-13}
        beta = optimize.minimize(
            J, self.kclass(1)[-self.g :], method="Nelder-Mead", options=options
        ).x
        steps = 1e-4 * np.eye(self.g)
        hessian = (
            np.array(
                [
                    [
                        J(beta + a + b) - J(beta + a - b) - J(beta - a + b) + J(beta - a - b)
                        for a in steps
                    ]
                    for b in steps
                ]
            )
            / 8e-8
        )
        u = self.M1 @ self.y - X @ beta
        weight = inv(meat(Z, u, pairs))
        D = Z.T @ (X - X * (pairs @ (Z @ weight @ Z.T @ u * u))[:, None])
        return beta, inv(hessian) @ D.T @ weight @ D @ inv(hessian), J(beta)

    def jackknife(self, groups, rule):
        fits = [
            kclass(self.y[kept], self.Y2[kept], self.Z1[kept], self.Z2[kept], rule)[0]
            for kept in np.asarray(groups) != np.unique(groups)[:, None]
        ]
        changes = fits - kclass(self.y, self.Y2, self.Z1, self.Z2, rule)[0]
        return (len(fits) - 1) / len(fits) * changes.T @ changes

    def rank_lm(self, pairs):
        """For one regressor it is the score test of the first stage."""
        Z, x = self.M1 @ self.Z2, self.M1 @ self.Y2[:, 0]
        return x @ Z @ inv(meat(Z, x, pairs)) @ Z.T @ x

    def endogeneity_lm(self, pairs):
        left = np.eye(self.n) - projector(self.X)
        R, u = left @ self.M @ self.Y2, left @ self.y
        return u @ R @ inv(meat(R, u, pairs)) @ R.T @ u

    def clr(self, value, pairs):
        """The statistic, and the strength on which its law depends."""
        S, K = self.robust_ar_and_k([value], pairs)
        Z, u, x = self.M1 @ self.Z2, self.M1 @ self.Y @ [1, -value], self.M1 @ self.Y2[:, 0]
        mixed = (Z.T * x) @ pairs @ (Z * u[:, None])
        slopes = mixed @ inv(meat(Z, u, pairs))
        D = Z.T @ x - slopes @ Z.T @ u
        rk = D @ inv(meat(Z, x, pairs) - slopes @ mixed.T) @ D
        return (S - rk + np.sqrt((S + rk) ** 2 - 4 * (S - K) * rk)) / 2, rk

    def bootstrap_ar(self, value, groups):
        """The statistic of every pattern of signs, the sample's first."""
        Z, u = self.M1 @ self.Z2, self.M1 @ self.Y @ np.append(1, -np.asarray(value))
        weight = Z @ inv(meat(Z, u, same(groups))) @ Z.T
        return np.array([(s * u) @ weight @ (s * u) for s in patterns(groups)]) / self.k2

    def bootstrap_t(self, value, groups, rule):
        x, u = self.Y2[:, 0], self.M1 @ self.Y @ [1, -value]
        Z = np.hstack([self.Z1, self.Z2])
        fitted = Z @ lstsq(np.column_stack([Z, u]), x, rcond=None)[0][:-1]
        pairs, draws = cluster_pairs([groups], self.k1 + 1), []
        for s in patterns(groups):
            drawn = fitted + s * (x - fitted)
            theta, instruments, e = kclass(value * drawn + s * u, drawn, self.Z1, self.Z2, rule)
            influence = instruments @ inv(instruments.T @ np.column_stack([self.Z1, drawn]))[-1] * e
            draws.append((theta[-1] - value) / np.sqrt(influence @ pairs @ influence))
        return np.array(draws)


def patterns(groups):
    codes = np.unique(groups, return_inverse=True)[1]
    return np.array(list(product([1, -1], repeat=codes.max() + 1)))[:, codes]


def share_as_large(draws):
    return np.mean(np.abs(draws) > abs(draws[0]) - 1e-8)
