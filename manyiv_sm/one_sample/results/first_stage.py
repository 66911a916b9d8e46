"""The first stage: its coefficients, and the strength of the instruments."""

from __future__ import annotations

from typing import Any

import pandas as pd

from manyiv_sm import _limits
from manyiv_sm._errors import warn
from manyiv_sm.estimators import kclass
from manyiv_sm.inference.jackknife import STRENGTH_CUTOFF
from manyiv_sm.inference.specification import cragg_donald
from manyiv_sm.inference.stock_yogo import critical_values
from manyiv_sm.one_sample.covariances.homoskedastic import Classical
from manyiv_sm.one_sample.fit import Fit
from manyiv_sm.one_sample.procedures.jackknife import (
    jackknife_diagnostics,
)
from manyiv_sm.one_sample.procedures.reduced_form import reduced_form
from manyiv_sm.one_sample.procedures.strength import Strength, plain_concentration, strength
from manyiv_sm.one_sample.results.shedding import portable
from manyiv_sm.report.summary import Printed, Report, Summary
from manyiv_sm.saving.records import record
from manyiv_sm.saving.state import Savable


@record("first-stage", "fit")
class FirstStage(Savable, Printed):
    """The regression of the endogenous regressors on the controls and instruments.

    Its F statistics follow the fit's covariance, and all are divided by their degrees of
    freedom: with irrelevant instruments they are near one. In a jackknife fit only the
    effective F is robust; `jackknife_F` is the measure to read there.

    References
    ----------
    Montiel Olea and Pflueger (2013), Journal of Business & Economic Statistics 31. Sanderson and
    Windmeijer (2016), Journal of Econometrics 190.

    Examples
    --------
    >>> import manyiv_sm as miv
    >>> design = miv.simulation.Design(500, 3, concentration=150, rho=0.6, beta=1)
    >>> results = miv.liml(design.formula, design.sample(seed=0)).fit()
    >>> list(results.first_stage.table.index)
    ['x']
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, self._names = fit, fit.problem.endogenous

    def __getstate__(self) -> dict[str, Any]:
        return {"fit": portable(self._fit)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 5c618c4 pickled the attributes, of which the results were one.
        FirstStage.__init__(self, state["fit"] if "fit" in state else state["_results"]._fit)

    def _table(self, found: Strength) -> pd.DataFrame:
        reduction = self._fit.first_stage
        columns = {
            "F": found.F,
            "effective_F": found.effective_F,
            "conditional_F": found.conditional_F,
            "partial_r2": (reduction.G.diagonal() / (reduction.G + reduction.H).diagonal())[1:],
            "concentration": plain_concentration(reduction),
        }
        if self._fit.leaves_out_groups:
            columns["jackknife_F"] = jackknife_diagnostics(self._fit)[0]
        return pd.DataFrame(columns, self._names)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each endogenous regressor.

        `F` tests the excluded instruments. `effective_F` is Montiel Olea and Pflueger's (2013),
        and `conditional_F` Sanderson and Windmeijer's (2016), given the other regressors.
        `partial_r2` is the share that the instruments explain after the controls.
        `concentration` is K₂(F(q − 2)/q − 1) from the ordinary F, or zero. A statistic that
        the covariance cannot support is NaN, with a warning that says why. The cluster jackknife
        adds its `jackknife_F`.
        """
        found = strength(self._fit)
        if found.refusal:
            warn(str(found.refusal))
        return self._table(found)

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, with a column for each endogenous regressor."""
        return reduced_form(self._fit.problem).iloc[:, 1:]

    @property
    def critical_value(self) -> pd.Series:
        """An effective F above this rejects, at 5%, that the bias of TSLS is over 10% of its worst.

        It is Montiel Olea and Pflueger's simplified value, for one endogenous regressor.
        """
        return pd.Series(strength(self._fit).critical_value, self._names)

    @property
    def stock_yogo(self) -> pd.DataFrame:
        """Stock and Yogo's (2005) 5% critical values, beside the Cragg–Donald `F`.

        An F above a `critical_value` rejects that the instruments are so weak that the bias of
        TSLS relative to OLS's, or the size of its 5% Wald test, exceeds the `tolerance`. This
        concerns TSLS under a constant variance, whatever the fit. The bias needs K₂ ≥ g + 2.
        """
        reduction = self._fit.first_stage
        k, g = reduction.n_instruments, reduction.n_endogenous
        _limits.STOCK_YOGO.check(g, "A Stock-Yogo value")
        values = pd.Series(critical_values(k, g)).rename_axis(["criterion", "tolerance"])
        return values.to_frame("critical_value").assign(F=cragg_donald(reduction).statistic / k)

    @property
    def tsls_bias(self) -> pd.Series:
        """The estimated many-instrument bias of TSLS, K₂G₂₂⁻¹c, under a constant variance."""
        return pd.Series(kclass.tsls_bias(self._fit.reduction), self._names)

    @property
    def jackknife_F(self) -> pd.Series:
        """Mikusheva and Sun's (2022) pre-test. Above 4.14 a jackknife t-test can be trusted."""
        return pd.Series(jackknife_diagnostics(self._fit)[0], self._names, copy=True)

    def summary(self) -> Summary:
        """The table, with the critical values and the bias of TSLS."""
        fit, found = self._fit, strength(self._fit)
        table = self._table(found)
        table.insert(2, "critical", found.critical_value)
        table["tsls_bias"] = self.tsls_bias
        notes = ["LIML and the jackknife estimators need a large concentration, not a large F."]
        if fit.is_jackknife:
            table = table.drop(columns="critical").assign(jackknife_F=self.jackknife_F)
            notes.append(f"A jackknife t-test needs a jackknife_F above {STRENGTH_CUTOFF}.")
        else:
            notes.append("'critical' is the effective F's 5% value for a TSLS bias of 10%.")
        label = Classical.name if fit.covariance.homoskedastic else fit.covariance.name
        facts = {
            "Excluded instruments": f"{fit.first_stage.n_instruments:,}",
            "Covariance Type": label,
        }
        if found.refusal:
            notes.append(str(found.refusal))
        return Summary(Report("First Stage", facts, table.T, [], notes))
