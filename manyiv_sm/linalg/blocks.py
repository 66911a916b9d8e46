"""The three blocks of an instrumental-variable model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from manyiv_sm._typing import Array, Sparse
from manyiv_sm.linalg.rows import Chunk, Rows, watched


@dataclass(frozen=True, eq=False, repr=False)
class Blocks:
    """The data of a model as coded: unweighted, with redundant columns still in place.

    Attributes
    ----------
    Y : ndarray
        The outcome, then the endogenous regressors.
    Z1, Z2 : ndarray or sparse array
        The controls and the excluded instruments. Categorical terms make them sparse.
    Y_names, Z1_names, Z2_names : list of str
        The names of their columns.
    """

    _rows: Rows[Chunk]
    Y_names: list[str]
    Z1_names: list[str]
    Z2_names: list[str]
    #: The number of levels of each absorbed factor. Their columns stand before the controls.
    _absorbed_levels: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "_rows", watched(self._rows))

    @property
    def Y(self) -> Array:
        return self._rows.whole("Y").Y.copy()

    @property
    def Z1(self) -> Array | Sparse:
        return self._columns("Z1", self._n_absorbed, self._split)

    @property
    def Z2(self) -> Array | Sparse:
        return self._columns("Z2", self._split, self._width)

    @property
    def _n_absorbed(self) -> int:
        return sum(self._absorbed_levels)

    @property
    def _split(self) -> int:
        """The position of the first excluded instrument."""
        return self._n_absorbed + len(self.Z1_names)

    @property
    def _width(self) -> int:
        return self._split + len(self.Z2_names)

    def _columns(self, name: str, start: int, stop: int) -> Array | Sparse:
        unweighted = replace(self._rows.whole(name).Z, scale=None)
        return unweighted.select(np.arange(start, stop)).explicit()

    def __repr__(self) -> str:
        widths = (len(self.Y_names), len(self.Z1_names), len(self.Z2_names))
        return "Blocks(Y: {} columns, Z1: {}, Z2: {})".format(*widths)
