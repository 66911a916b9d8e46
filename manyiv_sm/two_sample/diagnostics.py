"""The text of a two-sample summary: its facts, its diagnostic lines and its notes."""

from __future__ import annotations

from manyiv_sm.base.notes import JUST_IDENTIFIED, applied, dropped_note, test_line
from manyiv_sm.inference.outcomes import pieces
from manyiv_sm.linalg.effects import CorrelatedEffects
from manyiv_sm.two_sample import procedures
from manyiv_sm.two_sample.covariances import VARIANCES
from manyiv_sm.two_sample.fit import TwoSampleFit
from manyiv_sm.two_sample.notes import RULES, Evidence
from manyiv_sm.two_sample.problem import Samples


def facts(fit: TwoSampleFit, outcome: str) -> dict[str, str]:
    """The head of the summary."""
    problem, estimator = fit.problem, fit.estimator
    if isinstance(problem, Samples):
        return {
            "Dep. Variable": outcome,
            "Rows with the outcome": f"{problem.pairing.first.nobs:,}",
            "Estimator": estimator.label(problem),
            "Rows with the exposure": f"{problem.pairing.second.nobs:,}",
            "Covariance Type": fit.cov_type,
            "Excluded instruments": f"{problem.effects.count:,}",
        }
    dispersion = f"tau2 = {fit.tau2:.3g}" if estimator.many_instruments else "multiplicative"
    return {
        "Dep. Variable": outcome,
        "Variants": f"{problem.effects.count:,}",
        "Estimator": estimator.label(problem),
        "LD matrix": "yes" if isinstance(problem.effects, CorrelatedEffects) else "none",
        "Covariance Type": fit.cov_type,
        "Overdispersion": dispersion if estimator.overdispersion else "none",
    }


def diagnose(fit: TwoSampleFit, alpha: float) -> tuple[list[tuple[str, str]], list[str]]:
    """The lines below the coefficients, and the notes below those."""
    found, (name, *others) = Evidence(fit), fit.problem.exposures
    column = "conditional_F" if others else "concentration"
    lines = [
        (f"First-stage F, {each}", f"{row['F']:.4g} ({column.replace('_', ' ')} {row[column]:.4g})")
        for each, row in found.strength.iterrows()
    ]
    test = found.heterogeneity
    lines.append(("Heterogeneity", JUST_IDENTIFIED if test is None else test_line(test)))
    if not others and procedures.has_anderson_rubin(fit):
        intervals = procedures.ar_set(fit, alpha, name).intervals
        lines.append((f"{100 * (1 - alpha):g}% AR set, {name}", pieces(intervals)))
    assumed = f"Standard errors {VARIANCES[fit.cov_type].assumptions} independent samples."
    advice = [note.text for note in applied(RULES, found)]
    return lines, [assumed, *advice, *dropped_note(fit.problem.dropped)]
