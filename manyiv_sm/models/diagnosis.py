"""What a summary says of a fit: its diagnostics, and notes where the data speak against it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from manyiv_sm._errors import IVError, listing
from manyiv_sm.estimators import kclass
from manyiv_sm.inference import specification
from manyiv_sm.inference.jackknife import STRENGTH_CUTOFF
from manyiv_sm.inference.outcomes import ConfidenceSet, HypothesisTest
from manyiv_sm.inputs.dataset import Dropped
from manyiv_sm.linalg.reduction import Reduction
from manyiv_sm.models.estimation import liml_moments
from manyiv_sm.models.first_stage import FEW_INSTRUMENTS, Strength, homoskedastic_strength

#: A Wald interval is trusted when μ²/(μ + τ) is above this, for a concentration μ. That is
#: the squared t-ratio of LIML's information Q, so Q stands four standard errors from zero.
#: With one instrument it asks for F > 18; with many, a far smaller F is enough.
WEAK = 16
JUST_IDENTIFIED = "just identified: nothing to test"
_MOST_SHOWN = 3


def is_weak(concentration: float, tau: float) -> bool:
    """Whether the instruments are too weak for a Wald interval, given their number."""
    return concentration**2 < WEAK * (concentration + tau)


def controls_caveat(method: str, reduction: Reduction) -> str:
    """Why HLIM or HFUL should not be trusted here, if it should not."""
    if method not in ("HLIM", "HFUL") or reduction.n_controls <= max(reduction.nobs / 20, 4):
        return ""
    return (
        f"{reduction.n_controls:,} controls in {reduction.nobs:,} rows are too many for the "
        f"variance of {method}, and its t-test rejects too often. Use UJIVE."
    )


def test_line(test: HypothesisTest) -> str:
    """A test in a few words."""
    return f"{test.statistic:.4g}, df = {test.df}, p = {test.pvalue:.3f}"


def dropped_note(dropped: Dropped) -> list[str]:
    """The note on what was left out, if anything was."""
    lines = dropped._lines(most=2)
    more = f"; and {len(lines) - 4} more reasons" if len(lines) > 4 else ""
    return [f"Dropped: {'; '.join(lines[:4])}{more}. See .dropped."] if dropped else []


class Diagnosis:
    """The `lines` (label and value) and the `notes` of a one-sample fit."""

    def __init__(self, results: Any, alpha: float) -> None:
        self.results, self.reduction = results, results._reduction
        self.covariance, self.names = results._covariance, results._endogenous
        self.jackknife = self.covariance.name == "many-robust"
        self.sandwich = not self.jackknife and not self.covariance.homoskedastic
        self.affordable = not self.sandwich or self.reduction.n_instruments <= FEW_INSTRUMENTS
        self.lines: list[tuple[str, str]] = []
        self.notes: list[str] = []
        self.refusals: list[str] = []

        weak = self._strength()
        self._overidentification()
        shown = self._sets(alpha)
        if weak:
            instead = "the confidence set above" if shown else "a set from conf_set()"
            self.notes.append(
                "The instruments are weak, so the Wald interval and t-test can mislead. "
                f"Report {instead}."
            )
        self._choice_of_estimator()
        self.notes += self.refusals[:1]

    @contextmanager
    def _if_available(self, label: str) -> Iterator[None]:
        try:
            yield
        except IVError as error:
            self.lines.append((label, "not available"))
            self.refusals.append(str(error))

    def _strength(self) -> bool:
        """Add the lines on strength, and return whether the instruments are weak."""
        reduction, g = self.reduction, self.reduction.n_endogenous
        plain = homoskedastic_strength(reduction)
        robust = self.sandwich and self.affordable
        strength = self.results.first_stage._strength if robust else plain
        self._first_stage_lines(strength, robust)

        df = specification.rank_df(reduction)
        weakest = strength.effective_F[0] if g == 1 else self._joint_strength(robust) / df
        weakest = plain.conditional_F.min() if math.isnan(weakest) else weakest
        weak = is_weak(
            float(specification.concentration(reduction, weakest, df)), df * (1 + df / reduction.q)
        )
        if weak and g > 1:
            self.notes.append(
                f"{listing(self.names)} are not jointly identified with any strength, whatever "
                "their own F: the instruments barely move one combination of them."
            )
        if self.jackknife:
            with self._if_available("Jackknife F"):
                values = self.results.first_stage.jackknife_F.to_numpy()
                shown = ", ".join(f"{value:.4g}" for value in values[:_MOST_SHOWN])
                self.lines.append(
                    ("Jackknife F (Mikusheva-Sun)", f"{shown} (weak below {STRENGTH_CUTOFF})")
                )
                weak = not values.min() > STRENGTH_CUTOFF or (weak and g > 1)
        return weak

    def _first_stage_lines(self, strength: Strength, robust: bool) -> None:
        follows_fit = robust or self.covariance.homoskedastic
        title = "First-stage F" if follows_fit else "Nonrobust first-stage F"
        concentration = self.results.first_stage._concentration
        for j, name in enumerate(self.names[: 2 * _MOST_SHOWN]):
            if len(self.names) > 1:
                details = {"conditional F": strength.conditional_F[j]}
            elif robust:
                details = {
                    "effective F": strength.effective_F[j],
                    "critical": strength.critical_value[j],
                }
            else:
                details = {"concentration": concentration[j]}
            text = "not available" if math.isnan(strength.F[j]) else f"{strength.F[j]:.4g}"
            if known := [f"{key} {v:.4g}" for key, v in details.items() if not math.isnan(v)]:
                text += f" ({', '.join(known)})"
            self.lines.append((f"{title}, {name}", text))
        if strength.refusal:
            self.refusals.append(strength.refusal)

    def _joint_strength(self, robust: bool) -> float:
        label = f"Rank test ({'Kleibergen-Paap' if robust else 'Cragg-Donald'})"
        with self._if_available(label):
            test = (
                self.results.rank_test() if robust else specification.cragg_donald(self.reduction)
            )
            self.lines.append((label, test_line(test)))
            return test.statistic
        return math.nan

    def _overidentification(self) -> None:
        if self.reduction.n_instruments == self.reduction.n_endogenous:
            self.lines.append(("Overidentification", JUST_IDENTIFIED))
            return
        if not self.affordable:
            return
        with self._if_available("Overidentification"):
            test = self.results.overid_test()
            kinds = {"nonrobust": "Sargan", "many-robust": "jackknife"}
            kind = "Hansen" if self.sandwich else kinds.get(self.covariance.name, "many")
            self.lines.append((f"Overidentification ({kind})", test_line(test)))
            if test.pvalue < 0.01:
                self.notes.append(
                    "The overidentification test rejects: some instruments are invalid, or they "
                    "identify different effects."
                )

    def _sets(self, alpha: float) -> bool:
        """Add the confidence sets that are quick to find, and return whether there are any."""
        if self.covariance.homoskedastic:
            method, label = "clr", "CLR"
        elif len(self.names) > 1 or not self.affordable:
            return False
        elif self.jackknife:
            method, label = "jackknife-ar", "jackknife AR"
        else:
            method, label = "ar", "robust AR"
        found: list[ConfidenceSet] = []
        for name in self.names[:_MOST_SHOWN]:
            title = f"{100 * (1 - alpha):g}% {label} set, {name}"
            with self._if_available(title):
                found.append(self.results.conf_set(method, alpha, name))
                self.lines.append((title, found[-1]._pieces()))
        return bool(found)

    def _choice_of_estimator(self) -> None:
        reduction, estimate = self.reduction, self.results._estimate
        k, g = reduction.n_instruments, reduction.n_endogenous
        errors = np.sqrt(np.abs(estimate.covariance.diagonal()[-g:]))
        if estimate.shift == kclass.TSLS_SHIFT and estimate.method in ("TSLS", "k-class") and k > g:
            bias = kclass.tsls_bias(reduction)
            j = int(np.argmax(np.abs(bias) / errors))
            if abs(bias[j]) > errors[j] / 2:
                self.notes.append(
                    f"With {k:,} instruments TSLS has an estimated bias of {bias[j]:.3g} for "
                    f"'{self.names[j]}', or {abs(bias[j]) / errors[j]:.1f} standard errors. Use "
                    "LIML, or UJIVE under heteroskedasticity."
                )
        elif self.covariance.name == "nonrobust":
            self._ignored_instruments()
        if caveat := controls_caveat(estimate.method, reduction):
            self.notes.append(caveat)
        if estimate.method in ("LIML", "Fuller", "Efficient LIML", "Bias-adjusted TSLS") and k > g:
            self._uneven_variance()

    def _ignored_instruments(self) -> None:
        """Note errors for few instruments, where those for many would be much larger."""
        reduction = self.reduction
        if self.results._estimate.method in ("TSLS", "k-class") or reduction.n_instruments < 3:
            return
        shift, beta = reduction.smallest_root, kclass.liml(reduction)
        many = kclass.many_covariance(reduction, shift, beta).diagonal()
        factor = np.sqrt(
            np.max(many / kclass.classical_covariance(reduction, shift, beta).diagonal())
        )
        if factor > 1.2:
            self.notes.append(
                f"Allowing for the {reduction.n_instruments:,} instruments makes the standard "
                f"error {factor:.1f} times as large. Use cov_type='many'."
            )

    def _uneven_variance(self) -> None:
        """LIML is inconsistent when the variance moves with the leverage, that is Σdᵢσᵢ² ≠ 0."""
        reduction = self.reduction
        moments = liml_moments(self.results.model, self.results._memory)
        # Each squared residual has the mean σ²(1 − h₁) under a constant variance.
        sigma2 = moments.u2 / (reduction.nobs - reduction.n_controls)
        drift = moments.d_u2 - sigma2 * moments.d_m1
        noise = math.sqrt(moments.d2 * max(moments.u4 / reduction.nobs - sigma2**2, sigma2**2))
        # Less than a tenth of the noise in b'Gb itself cannot move the estimate.
        if abs(drift) > max(3 * noise, 0.1 * sigma2 * math.sqrt(2 * reduction.tau)):
            self.notes.append(
                "The residual variance moves with the leverage. Such heteroskedasticity can bias "
                f"{self.results._estimate.method}. UJIVE and HFUL are robust to that."
            )
