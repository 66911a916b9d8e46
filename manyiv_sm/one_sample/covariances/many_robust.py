"""The covariance of the jackknife estimators."""

from __future__ import annotations

from manyiv_sm.one_sample.covariances.hc import HC0
from manyiv_sm.one_sample.covariances.kinds import Covariance
from manyiv_sm.saving.records import record


@record("many-robust")
class ManyRobust(Covariance):
    """Robust to many instruments and uneven variances. Each estimator has its own formula."""

    name = "many-robust"
    description = (
        "Standard errors allow for many instruments and for heteroskedasticity. "
        "They assume independent rows."
    )
    hint = " For clusters use miv.jive, with groups=."
    offered_by = "UJIVE or HFUL"
    many_instruments = True
    default_overid = "jackknife"
    default_set = "jackknife-ar"
    default_tests = ("jackknife-ar",)

    def counterpart(self, many_instruments: bool) -> Covariance:
        return HC0()

    @property
    def label(self) -> str:
        return HC0.name
