"""The three blocks of an instrumental-variable model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from manyiv_sm._typing import Array, Sparse
from manyiv_sm.linalg.rows import Chunk, Rows, watched


@dataclass(frozen=True, eq=False, repr=False)
class Blocks:
    """The rows of Y, the controls Z1 and the excluded instruments Z2, with their names."""

    rows: Rows[Chunk]
    Y_names: list[str]
    Z1_names: list[str]
    Z2_names: list[str]
    #: The number of levels of each absorbed factor. Their columns stand before the controls.
    absorbed_levels: tuple[int, ...] = ()
    #: The places among Z1 and Z2 of the columns computed from values in single precision.
    rounded: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "rows", watched(self.rows))

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 5c618c4 pickled ``model.blocks`` as this class, with two fields marked private.
        vars(self).update({name.lstrip("_"): value for name, value in state.items()})

    @property
    def Y(self) -> Array:
        return self.rows.whole("Y").Y.copy()

    @property
    def Z1(self) -> Array | Sparse:
        return self._columns("Z1", self.n_absorbed, self.split)

    @property
    def Z2(self) -> Array | Sparse:
        return self._columns("Z2", self.split, self.width)

    @property
    def n_absorbed(self) -> int:
        return sum(self.absorbed_levels)

    @property
    def split(self) -> int:
        """The position of the first excluded instrument."""
        return self.n_absorbed + len(self.Z1_names)

    @property
    def width(self) -> int:
        return self.split + len(self.Z2_names)

    def _columns(self, name: str, start: int, stop: int) -> Array | Sparse:
        unweighted = replace(self.rows.whole(name).Z, scale=None)
        return unweighted.select(np.arange(start, stop)).explicit()

    def __repr__(self) -> str:
        widths = (len(self.Y_names), len(self.Z1_names), len(self.Z2_names))
        return "Blocks(Y: {} columns, Z1: {}, Z2: {})".format(*widths)
