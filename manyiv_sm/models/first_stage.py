"""The first stage: its coefficients, and the strength of the instruments."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from manyiv_sm._errors import IVError, warn
from manyiv_sm._typing import Array
from manyiv_sm.estimators import kclass
from manyiv_sm.inference import robust, specification
from manyiv_sm.inference.distributions import effective_f_critical_value
from manyiv_sm.inference.jackknife import STRENGTH_CUTOFF
from manyiv_sm.models.saving import record
from manyiv_sm.report.summary import Printed, Report, Summary

#: Beyond this many instruments the K₂-by-K₂ robust variance is not worth its cost unasked.
FEW_INSTRUMENTS = 500


@record("strength")
@dataclass(frozen=True, eq=False)
class Strength:
    """The F statistics of each regressor under one covariance, and why any of them is NaN."""

    F: Array
    effective_F: Array
    conditional_F: Array
    critical_value: Array
    refusal: str = ""


def homoskedastic_strength(reduction: Any) -> Strength:
    """With a constant variance the effective F is the ordinary one."""
    k, g = reduction.n_instruments, reduction.n_endogenous
    F = reduction.q * reduction.ratio(np.eye(g + 1)[1:]) / k
    conditional = reduction.q * reduction.ratio(specification.conditional_vectors(reduction).T)
    critical = np.full(g, effective_f_critical_value(np.ones(k)))
    return Strength(F, F, conditional / specification.rank_df(reduction), critical)


def jackknife_strength(results: Any) -> Strength:
    """The ordinary F, and an effective one that is unbiased under many uneven variances.

    A robust Wald statistic would be far too large with many instruments. The effective F's
    divisor is Σ P₂,ᵢᵢ v̂ᵢ²/Mᵢᵢ, and there is no critical value for it.
    """
    reduction = results._reduction
    rows = results.model._projection.rows.whole("The effective F")
    shares = (rows.leverage - rows.control_leverage) / (1 - rows.leverage)
    effective = reduction.G.diagonal()[1:] / (shares @ rows.residuals[:, 1:] ** 2)
    return replace(
        homoskedastic_strength(reduction), effective_F=effective, critical_value=np.nan * effective
    )


def robust_strength(results: Any) -> Strength:
    """Wald statistics over their degrees of freedom, and f′f/tr(V) for the effective F."""
    reduction, dependence = results._reduction, results._covariance.dependence
    g = reduction.n_endogenous
    table, refusal = np.full((4, g), np.nan), ""
    try:
        projection = results.model._projection
        variance = robust.moment_variance(
            projection, dependence, np.eye(g + 1)[:, 1:], under_null=False
        )
        f = projection.coordinates[projection.instruments, 1:]
        for j in range(g):
            table[1, j] = f[:, j] @ f[:, j] / np.trace(variance[j, :, j])
            table[3, j] = effective_f_critical_value(variance[j, :, j])
        dependence.require_clusters(reduction.n_instruments, "The robust first-stage F")
        for j, b in enumerate(specification.conditional_vectors(reduction)[1:].T):
            table[0, j] = robust.wald(f[:, j], variance[j, :, j]) / reduction.n_instruments
            wald = robust.wald(f @ b, np.einsum("a,aibj,b->ij", b, variance, b))
            table[2, j] = wald / specification.rank_df(reduction)
    except IVError as error:
        refusal = str(error)
    return Strength(table[0], table[1], table[2], table[3], refusal)


class FirstStage(Printed):
    """The regression of the endogenous regressors on the controls and instruments.

    Its F statistics follow the fit's covariance, and all are divided by their degrees of
    freedom: with irrelevant instruments they are near one. In a jackknife fit only the
    effective F is robust; `jackknife_F` is the measure to read there.
    """

    def __init__(self, results: Any) -> None:
        self._results, self._reduction = results, results._reduction
        self._names = results._endogenous

    @property
    def _strength(self) -> Strength:
        results = self._results
        if results._covariance.homoskedastic:
            return homoskedastic_strength(self._reduction)
        if "strength" not in results._memory:
            find = jackknife_strength if results.cov_type == "many-robust" else robust_strength
            results._memory["strength"] = find(results)
        return results._memory["strength"]

    @property
    def _concentration(self) -> Array:
        reduction = self._reduction
        plain = homoskedastic_strength(reduction).F
        return specification.concentration(reduction, plain, reduction.n_instruments)

    def _table(self, strength: Strength) -> pd.DataFrame:
        reduction = self._reduction
        columns = {
            "F": strength.F,
            "effective_F": strength.effective_F,
            "conditional_F": strength.conditional_F,
            "partial_r2": (reduction.G.diagonal() / (reduction.G + reduction.H).diagonal())[1:],
            "concentration": self._concentration,
        }
        return pd.DataFrame(columns, self._names)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each endogenous regressor.

        `F` tests the excluded instruments. `effective_F` is Montiel Olea and Pflueger's (2013),
        and `conditional_F` Sanderson and Windmeijer's (2016), given the other regressors.
        `partial_r2` is the share that the instruments explain after the controls.
        `concentration` is K₂(F(q − 2)/q − 1) from the ordinary F, or zero. A statistic that
        the covariance cannot support is NaN, with a warning that says why.
        """
        strength = self._strength
        if strength.refusal:
            warn(strength.refusal)
        return self._table(strength)

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, with a column for each endogenous regressor."""
        return self._results.reduced_form().iloc[:, 1:]

    @property
    def critical_value(self) -> pd.Series:
        """An effective F above this rejects, at 5%, that the bias of TSLS is over 10% of its worst.

        It is Montiel Olea and Pflueger's simplified value, for one endogenous regressor.
        """
        return pd.Series(self._strength.critical_value, self._names)

    @property
    def tsls_bias(self) -> pd.Series:
        """The estimated many-instrument bias of TSLS, K₂G₂₂⁻¹c, under a constant variance."""
        return pd.Series(kclass.tsls_bias(self._reduction), self._names)

    @property
    def jackknife_F(self) -> pd.Series:
        """Mikusheva and Sun's (2022) pre-test. Above 4.14 a jackknife t-test can be trusted."""
        return pd.Series(self._results._jackknife.strength(), self._names)

    def summary(self) -> Summary:
        """The table, with the critical values and the bias of TSLS."""
        results, strength = self._results, self._strength
        table = self._table(strength)
        table.insert(2, "critical", strength.critical_value)
        table["tsls_bias"] = self.tsls_bias
        notes = ["LIML and the jackknife estimators need a large concentration, not a large F."]
        if results.cov_type == "many-robust":
            table = table.drop(columns="critical").assign(jackknife_F=self.jackknife_F)
            notes.append(f"A jackknife t-test needs a jackknife_F above {STRENGTH_CUTOFF}.")
        else:
            notes.append("'critical' is the effective F's 5% value for a TSLS bias of 10%.")
        label = "nonrobust" if results._covariance.homoskedastic else results.cov_type
        facts = {"Excluded instruments": f"{results.n_instruments:,}", "Covariance Type": label}
        if strength.refusal:
            notes.append(strength.refusal)
        return Summary(Report("First Stage", facts, table.T, [], notes))
