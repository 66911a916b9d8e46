"""The equation under another normalisation."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._typing import Array
from manyiv_sm.saving.records import record
from manyiv_sm.saving.state import Savable


@record("normalized", "names params covariance")
class Normalized(Savable):
    """The equation Yb = Z₁γ + u under b′Φb = 1: b, then any γ, and their errors.

    References
    ----------
    Anderson (2005), Journal of Econometrics 127.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
    >>> results = miv.liml(design.formula, design.sample(seed=0)).fit()
    >>> results.normalized([[1, 0], [0, 1]]).params.round(2).to_dict()
    {'y': 0.68, 'x': -0.73}
    """

    def __init__(self, names: list[str], params: Array, covariance: Array) -> None:
        self._state: dict[str, Any] = {"names": names, "params": params, "covariance": covariance}

    def __getstate__(self) -> dict[str, Any]:
        return self._state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_covariance" in state:
            # Release 5c618c4 pickled the labelled values.
            params, covariance = state["params"], state["_covariance"].to_numpy()
            state = {
                "names": list(params.index),
                "params": params.to_numpy(),
                "covariance": covariance,
            }
        self._state = state

    @property
    def params(self) -> pd.Series:
        return pd.Series(self._state["params"], self._state["names"], copy=True)

    @property
    def bse(self) -> pd.Series:
        variances = np.maximum(self._state["covariance"].diagonal(), 0)
        return pd.Series(np.sqrt(variances), self._state["names"])

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`. The normalisation makes it singular."""
        names = self._state["names"]
        return pd.DataFrame(self._state["covariance"], names, names, copy=True)

    def __repr__(self) -> str:
        return repr(pd.DataFrame({"coef": self.params, "std err": self.bse}))
