"""The wild restricted efficient bootstrap of a t-test (Davidson and MacKinnon 2010)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from manyiv_sm._caching import cached_property
from manyiv_sm._typing import Array, Batch, Progress, quietly
from manyiv_sm.estimators import kclass
from manyiv_sm.inference.bootstrap import WildBootstrap
from manyiv_sm.linalg.matrix import Matrix
from manyiv_sm.linalg.reduction import Reduction, transposed
from manyiv_sm.linalg.sparse_tools import BUFFER, densified, pool


@dataclass(frozen=True, eq=False)
class BootstrapT(WildBootstrap):
    """A k-class estimator's t for one regressor, with clustered or HC1 errors.

    With u = M₁Yb, x̂ the instruments' part in the regression of x on them and u, and v = x − x̂,
    a draw has x* = x̂ ± v and y* − β₀x* = ±u.

    Attributes
    ----------
    shift : callable
        The estimator's rule for κ − 1.
    factor : float
        The small-sample factor of the variance.
    """

    shift: Callable[[Reduction], Batch]
    factor: float

    def pvalues(self, vectors: Array, progress: Progress) -> tuple[Array, Array]:
        Z, several = self.rows.Z, len(vectors) > 1
        width = Z.width + (Z.n_rows if self.tables is None else self.tables.shape[1])
        found = [
            self.signs.pvalues(_Draws(self, b), width, quietly if several else progress)
            for b in (progress if several else quietly)(list(vectors), "Bootstrap grid")
        ]
        statistics, pvalues = np.hstack(found)
        return statistics, pvalues

    @cached_property
    def _Z(self) -> Matrix:
        return self.packed(self.rows.Z)

    def fitted(self, coefficients: Array) -> Array:
        """Z times each column of `coefficients`, as rows."""
        plain = self._Z.plain
        return self._Z.dot(coefficients).T if plain is None else coefficients.T @ plain.T

    @cached_property
    def tables(self) -> Array | None:
        """Each cluster's Z′Z₁, flattened, where that spares the draws a pass over the rows."""
        Z, split, count = self.rows.Z, self.rows.split, self.signs.count
        if self.codes is None or count * Z.width * split > min(4 * BUFFER, 200 * Z.n_rows):
            return None
        controls = (self.rows.Z1.dot(unit[:, None])[:, 0] for unit in np.eye(split))
        tables = [densified(self.sums(column).explicit()) for column in controls]
        return np.hstack([np.empty((count, 0)), *tables])


class _Draws:
    """The t-statistics under one null. Nothing is refitted: G and H follow from Z′(±u), Z′(±v)."""

    def __init__(self, test: BootstrapT, b: Array) -> None:
        rows, projection = test.rows, test.projection
        H, self.test = projection.reduction.H, test
        # The regression on u uses what the instruments leave of both.
        to_fitted = np.array([0, 1]) - b * (b @ H[1]) / (b @ H @ b)
        self.coordinates = np.zeros((rows.Z.width, 1))
        self.coordinates[rows.split :, 0] = projection.coordinates[rows.split :] @ to_fitted
        fitted = rows.explained @ to_fitted
        self.errors = np.array([rows.partialled @ b, rows.partialled[:, 1] - fitted]).T
        self.products = self.errors.T @ self.errors
        self.sums = [test.sums(column) for column in self.errors.T]
        if test.tables is not None and test.codes is not None:
            self.with_v = pool(test.codes, test.signs.count, self.errors * self.errors[:, 1:])
            self.fitted_sums = test.sums(fitted)

    def __call__(self, signs: Array) -> Array:
        test, factor, split = self.test, self.test.projection.basis.factor, self.test.rows.split
        of_u, of_v = (
            factor.whiten(each.transposed_dot(signs.T), np.full(len(signs), squares))
            for each, squares in zip(self.sums, self.products.diagonal(), strict=True)
        )
        flipped = np.stack([of_u.T, of_v.T], axis=-1)
        duals = np.stack([factor.dual(of_u), factor.dual(of_v)]).transpose(2, 0, 1)
        explained = np.stack([of_u.T, (of_v + self.coordinates).T], axis=-1)[:, split:]
        G, H = transposed(explained) @ explained, self.products - duals @ flipped
        stack = replace(test.projection.reduction, G=G, H=H, origin=np.zeros(1))
        shift = np.broadcast_to(test.shift(stack), len(signs))
        step = kclass.coefficients(stack, shift)[:, 0]

        # The instrument (I − κM)x* is Q·t ∓ shift·v, and the residual is ±(u − step·v) − Q·r.
        t = self.coordinates + of_v * (1 + shift)
        t[:split] = of_v[:split] * shift
        r = self.coordinates * step
        r[:split] = of_u[:split] - step * of_v[:split]
        summed = self._by_rows if test.tables is None else self._by_clusters
        scores = summed(signs.T, shift, step, factor.unwhiten(t), r)
        spread = np.sqrt(test.factor * np.einsum("ij,ij->j", scores, scores))
        with np.errstate(divide="ignore", invalid="ignore"):
            return (step * np.abs(kclass.information(stack, shift)[:, 0, 0]) / spread)[None]

    def _by_rows(self, signs: Array, shift: Array, step: Array, t: Array, r: Array) -> Array:
        """Each cluster's sum of the instrument times the residual, with a column for each draw."""
        test, codes = self.test, self.test.codes
        # Draws lie along the first axis here, so that NumPy's loops run over the rows.
        signs = signs.T if codes is None else signs.T[:, codes]
        scores = np.array([np.ones(len(step)), -step]).T @ self.errors.T
        scores *= signs
        scores -= test.fitted(test.projection.basis.factor.unwhiten(r))
        instrument = test.fitted(t)
        if shift.any():
            flipped = signs * self.errors[:, 1]
            flipped *= shift[:, None]
            instrument -= flipped
        scores *= instrument
        return scores.T if codes is None else pool(codes, test.signs.count, scores.T)

    def _by_clusters(self, signs: Array, shift: Array, step: Array, t: Array, r: Array) -> Array:
        """The same, multiplied out so that only sums within clusters appear."""
        test, (of_u, of_v), split = self.test, self.sums, self.test.rows.split
        on_controls = test.projection.control_basis.factor.unwhiten(r[:split])
        r = test.projection.basis.factor.unwhiten(r)
        scores = signs * (of_u.dot(t) + of_v.dot(shift * r - step * t))
        scores -= self.with_v @ np.array([shift, -shift * step]) + self.fitted_sums.dot(step * t)
        return scores - test.tables @ (on_controls[:, None] * t).reshape(-1, len(step))
