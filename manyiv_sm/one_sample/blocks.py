"""The user's view of a model's data."""

from __future__ import annotations

from typing import Any

from manyiv_sm._typing import Array, Sparse
from manyiv_sm.linalg.blocks import Blocks
from manyiv_sm.saving.records import record
from manyiv_sm.saving.state import Savable


@record("coded-blocks", "blocks")
class CodedBlocks(Savable):
    """The data of a model as coded: unweighted, with redundant columns still in place.

    Attributes
    ----------
    Y : ndarray
        The outcome, then the endogenous regressors.
    Z1, Z2 : ndarray or sparse array
        The controls and the excluded instruments. Categorical terms make them sparse.
    Y_names, Z1_names, Z2_names : list of str
        The names of their columns.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
    >>> blocks = miv.liml(design.formula, design.sample(seed=0)).blocks
    >>> blocks.Z2_names
    ['z1', 'z2', 'z3']
    """

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks
        self.Y_names, self.Z1_names = list(blocks.Y_names), list(blocks.Z1_names)
        self.Z2_names = list(blocks.Z2_names)

    def __getstate__(self) -> dict[str, Any]:
        return {"blocks": self._blocks}

    def __setstate__(self, state: dict[str, Any]) -> None:
        CodedBlocks.__init__(self, state["blocks"])

    @property
    def Y(self) -> Array:
        return self._blocks.Y

    @property
    def Z1(self) -> Array | Sparse:
        return self._blocks.Z1

    @property
    def Z2(self) -> Array | Sparse:
        return self._blocks.Z2

    def __repr__(self) -> str:
        return repr(self._blocks)
