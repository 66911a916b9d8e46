"""The text of a two-sample summary: its facts, its diagnostic lines and its notes."""

from __future__ import annotations

from manyiv_sm.base.notes import JUST_IDENTIFIED, applied, dropped_note, set_line, test_line
from manyiv_sm.inputs.summaries import Summaries
from manyiv_sm.two_sample import procedures
from manyiv_sm.two_sample.covariances import VARIANCES
from manyiv_sm.two_sample.fit import TwoSampleFit
from manyiv_sm.two_sample.notes import RULES, Evidence
from manyiv_sm.two_sample.problem import Samples


def facts(fit: TwoSampleFit, outcome: str) -> dict[str, str]:
    """The head of the summary."""
    problem, estimator = fit.problem, fit.estimator
    if isinstance(problem, Samples):
        found = {
            "Dep. Variable": outcome,
            "Rows with the outcome": f"{problem.pairing.first.nobs:,}",
            "Estimator": estimator.label(problem) + ", weighted" * problem.weighted,
            "Rows with the exposure": f"{problem.pairing.second.nobs:,}",
            "Covariance Type": fit.cov_type,
            "Excluded instruments": f"{problem.effects.count:,}",
        }
        if fit.sandwiches is not None and fit.sandwiches.n_groups:
            found["Clusters"] = " and ".join(f"{count:,}" for count in fit.sandwiches.n_groups)
        return found
    dispersion = f"tau2 = {fit.tau2:.3g}" if estimator.many_instruments else "multiplicative"
    found = {
        "Dep. Variable": outcome,
        "Variants": f"{problem.effects.count:,}",
        "Estimator": estimator.label(problem),
        "LD matrix": "none" if problem.independent else "yes",
        "Covariance Type": fit.cov_type,
        "Overdispersion": dispersion if estimator.overdispersion else "none",
    }
    if problem.outcome_corr is not None:
        found["Overlap, outcome_corr"] = ", ".join(f"{each:.3g}" for each in problem.outcome_corr)
    if problem.selected is not None:
        found["Selected at"] = f"p < {problem.selected:g}"
    return found


def diagnose(fit: TwoSampleFit, alpha: float) -> tuple[list[tuple[str, str]], list[str]]:
    """The lines below the coefficients, and the notes below those."""
    found, problem = Evidence(fit), fit.problem
    lines = [("First stage and tests", "not available")] if found.refusal else _lines(found, alpha)
    overlap = isinstance(problem, Summaries) and problem.outcome_corr is not None
    samples = "the given correlation between the samples" if overlap else "independent samples"
    assumed = f"Standard errors {VARIANCES[fit.cov_type].assumptions} {samples}."
    return lines, [assumed, *applied(RULES, found).values(), *dropped_note(problem.dropped)]


def _lines(found: Evidence, alpha: float) -> list[tuple[str, str]]:
    name, *others = found.fit.problem.exposures
    column = "conditional_F" if others else "concentration"
    lines = [
        (f"First-stage F, {each}", f"{row['F']:.4g} ({column.replace('_', ' ')} {row[column]:.4g})")
        for each, row in found.strength.iterrows()
    ]
    test = found.heterogeneity
    lines.append(("Heterogeneity", JUST_IDENTIFIED if test is None else test_line(test)))
    if not others and procedures.has_tests(found.fit):
        intervals = procedures.conf_set(found.fit, found.method, alpha, name).intervals
        text = set_line(intervals) if intervals else "empty: no value fits all the instruments"
        lines.append((f"{100 * (1 - alpha):g}% {found.method.upper()} set, {name}", text))
    return lines
