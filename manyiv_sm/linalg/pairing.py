"""Two samples, each reduced by itself, brought to common coordinates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from manyiv_sm import _limits
from manyiv_sm._typing import Array
from manyiv_sm.linalg.effects import Effects, diagonalized
from manyiv_sm.linalg.projection import Projection


@dataclass(frozen=True, eq=False)
class Side:
    """One sample's part. Its errors have the covariance `omega`, estimated on `q` degrees.

    Attributes
    ----------
    controls : ndarray
        The controls' coefficients in the regression on controls and instruments.
    control_inverse, mixed : ndarray
        Per unit of `omega`, their covariance, and their covariance with the effects.
    """

    nobs: int
    q: int
    omega: Array
    controls: Array
    control_inverse: Array
    mixed: Array


@dataclass(frozen=True, eq=False)
class Pairing:
    """The effects that both samples can estimate.

    Attributes
    ----------
    ratios : ndarray
        The variance of each effect in the first sample over that in the second, per unit error.
    kept : ndarray
        The columns of Z whose coefficients both samples identify.
    aliases : ndarray
        Columns: the combinations of Z that vanish in one sample or the other.
    """

    effects: Effects
    ratios: Array
    first: Side
    second: Side
    kept: Array
    aliases: Array

    @property
    def centring(self) -> Array:
        """The F for which the controls plus F times the effects do not depend on any origin.

        That is as if the instruments of both samples had lost their regression on the controls in
        the first. There the two parts are then uncorrelated, which gives F.
        """
        return -self.first.mixed / self.ratios

    def centred(self) -> Pairing:
        """The pairing of such instruments."""
        F, values = self.centring, self.effects.values

        def moved(side: Side, effects: Array, variances: Array | float) -> Side:
            mixed = side.mixed + F * variances
            inverse = side.control_inverse + F @ side.mixed.T + mixed @ F.T
            return replace(
                side, controls=side.controls + F @ effects.T, control_inverse=inverse, mixed=mixed
            )

        first, second = (
            moved(self.first, values[:1], self.ratios),
            moved(self.second, values[1:], 1.0),
        )
        return replace(self, first=first, second=second)


def pair(first: Projection, second: Projection) -> tuple[Pairing, list[Array]]:
    """The pairing, and for each sample the map from its refined columns to its coefficients.

    Those are the controls', then the effects.

    A column that is redundant in one sample stays in the other's regression, where leaving it
    out would bias the rest. Only the contrasts that both identify are compared.
    """
    width = len(first.Z_lengths)
    _limits.DENSE_ORDER.check(2 * width, "A two-sample model")
    projections = (first, second)
    aliases = np.hstack(
        [p.basis.null_vectors(np.flatnonzero(~p.basis.factor.kept)) for p in projections]
    )
    kept, contrasts = _shared_contrasts(aliases, np.hypot(first.Z_lengths, second.Z_lengths))
    is_control = kept < first.split

    refined, maps = [], []
    for projection in projections:
        factor = projection.basis.factor
        refined.append(factor.unwhiten(factor.units(np.flatnonzero(factor.kept))))
        maps.append(contrasts @ projection.basis.coefficients(refined[-1]))
    *loadings, ratios = diagonalized(maps[0][~is_control], maps[1][~is_control])

    sides, values = [], []
    for projection, own, loading in zip(projections, maps, loadings, strict=True):
        coordinates = projection.coordinates[projection.basis.factor.kept]
        reduction = projection.reduction
        controls = own[is_control]
        parts = controls @ coordinates, controls @ controls.T, controls @ loading.T
        sides.append(Side(reduction.nobs, reduction.q, reduction.omega, *parts))
        values.append((loading @ coordinates).T)
    effects = Effects.of_two_samples(
        values[0][0], values[1], ratios, sides[0].omega[0, 0], sides[1].omega
    )
    to_coefficients = [
        columns @ np.vstack([own[is_control], loading]).T
        for columns, own, loading in zip(refined, maps, loadings, strict=True)
    ]
    return Pairing(effects, ratios, sides[0], sides[1], kept, aliases), to_coefficients


def _shared_contrasts(aliases: Array, lengths: Array) -> tuple[Array, Array]:
    """The columns to keep, and for each the contrast of coefficients that no alias disturbs.

    Each alias is charged to its last column, as if that had been dropped in both samples.
    """
    lengths = np.where(lengths > 0, lengths, 1)
    echelon: dict[int, Array] = {}
    for alias in aliases.T * lengths:
        alias = alias / np.abs(alias).max()
        for pivot, row in echelon.items():
            alias = alias - alias[pivot] * row
        alias[np.abs(alias) < 1e-8] = 0
        if alias.any():
            last = int(np.flatnonzero(alias)[-1])
            alias /= alias[last]
            echelon = {pivot: row - row[last] * alias for pivot, row in echelon.items()}
            echelon[last] = alias
    contrasts = np.eye(len(lengths))
    for pivot, row in echelon.items():
        contrasts[:, pivot] -= row / lengths * lengths[pivot]
    kept = np.delete(np.arange(len(lengths)), list(echelon))
    return kept, contrasts[kept]
