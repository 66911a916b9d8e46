"""The jackknife models, for many instruments under heteroskedasticity."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from manyiv_sm._errors import check_number, warn
from manyiv_sm.models.diagnosis import controls_caveat
from manyiv_sm.models.iv import IVModel, UntunedModel
from manyiv_sm.models.results import IVResults
from manyiv_sm.models.saving import record


@record("UJIVE")
class UJIVE(UntunedModel):
    """The unbiased jackknife IV estimator: each row's first stage leaves that row out.

    It is consistent with many instruments, many controls and heteroskedasticity, as in judge
    and examiner designs. Rows of leverage one are dropped and reported. Its one covariance,
    "many-robust", assumes independent rows and allows for effects that differ between them.

    {parameters}
    """

    _method = "UJIVE"
    _cov_types = ("many-robust",)


class _DeletedDiagonal(IVModel):
    _cov_types = ("many-robust",)

    def _fit(
        self, cov_type: Any, cov_kwds: Mapping[str, Any] | None, use_t: bool | None, **tuning: float
    ) -> IVResults:
        results = super()._fit(cov_type, cov_kwds, use_t, **tuning)
        if caveat := controls_caveat(self._method, self._digest.reduction):
            warn(caveat)
        return results


@record("HLIM")
class HLIM(_DeletedDiagonal, UntunedModel):
    """LIML with the diagonal of the projection deleted (Hausman et al. 2012).

    It is consistent with many instruments and heteroskedasticity, if the controls are few.
    Rows of leverage one are dropped and reported. Its one covariance is "many-robust".

    {parameters}
    """

    _method = "HLIM"


@record("HFUL")
class HFUL(_DeletedDiagonal):
    """Fuller's modification of `HLIM`, which has finite moments.

    {parameters}
    """

    _method = "HFUL"

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = True,
        *,
        constant: float = 1,
    ) -> IVResults:
        """As `LIML.fit`. A `constant` of zero gives HLIM."""
        return self._fit(cov_type, cov_kwds, use_t, constant=check_number("constant", constant, 0))
