"""Sandwiches for independent rows of uneven variance."""

from __future__ import annotations

from manyiv_sm.linalg.meat import Dependence
from manyiv_sm.one_sample.covariances.kinds import FEW, Sandwich
from manyiv_sm.saving.records import record


@record("HC0")
class HC0(Sandwich):
    """White's (1980) covariance."""

    name = "HC0"
    description = f"Standard errors are robust to heteroskedasticity (HC0). {FEW}"


@record("HC1")
class HC1(Sandwich):
    """HC0 times n/(n − k)."""

    name = "HC1"
    description = f"Standard errors are robust to heteroskedasticity (HC1). {FEW}"

    @property
    def dependence(self) -> Dependence:
        return Dependence(corrected=True)
