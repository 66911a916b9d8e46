"""The text of a one-sample summary: its facts, its diagnostic lines and its notes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

from manyiv_sm._errors import IVError
from manyiv_sm._typing import Array
from manyiv_sm.base.notes import JUST_IDENTIFIED, applied, test_line
from manyiv_sm.inference.jackknife import STRENGTH_CUTOFF
from manyiv_sm.inference.outcomes import pieces
from manyiv_sm.one_sample.findings import MOST_SHOWN, Findings
from manyiv_sm.one_sample.fit import Fit
from manyiv_sm.one_sample.notes import EMPTY_JACKKNIFE_SET, RULES
from manyiv_sm.one_sample.procedures.coefficients import METHODS
from manyiv_sm.one_sample.procedures.specification import OVERID_METHODS
from manyiv_sm.one_sample.procedures.strength import plain_concentration

T = TypeVar("T")
Line = tuple[str, str]


def facts(fit: Fit, outcome: str) -> dict[str, str]:
    """The head of the summary."""
    reduction, shift = fit.reduction, fit.estimate.shift
    found = {
        "Dep. Variable": outcome,
        "No. Observations": f"{fit.problem.nobs:,}",
        "Estimator": fit.estimator.label + ", weighted" * fit.problem.dataset.weighted,
        "Excluded instruments": f"{fit.first_stage.n_instruments:,}",
        "Covariance Type": fit.covariance.name,
        "Controls": f"{fit.problem.n_controls:,}",
    }
    if not math.isnan(shift):
        found["kappa"] = f"{1 + shift:.6f}"
    found["Df Residuals"] = f"{reduction.df_resid:,}"
    if fit.problem.n_singletons:
        found["Singletons"] = f"{fit.problem.n_singletons:,}"
    return found | fit.covariance.facts


def diagnose(fit: Fit, alpha: float) -> tuple[list[Line], list[str]]:
    """The lines below the coefficients, and the notes below those."""
    if alpha in fit.printout:
        lines, notes = fit.printout[alpha]
        empty = fit.is_jackknife and any(text == pieces([]) for _, text in lines)
        return lines, notes + [EMPTY_JACKKNIFE_SET] * empty
    found = Findings(fit, alpha)
    lines = [line for part in (_strength, _overidentification, _sets) for line in part(found)]
    return lines, [note.text for note in applied(RULES, found)]


def _line(label: str, kind: str, found: T | IVError | None, text: Callable[[T], str]) -> list[Line]:
    """No line for a statistic that does not apply, and a bare label for one that is refused."""
    if found is None:
        return []
    return [(label, "not available") if isinstance(found, IVError) else (label + kind, text(found))]


def _strength(found: Findings) -> Iterator[Line]:
    fit, strength, names = found.fit, found.strength, found.fit.problem.endogenous
    follows_fit = found.robust or fit.covariance.homoskedastic
    title = "First-stage F" if follows_fit else "Nonrobust first-stage F"
    if len(names) > 1:
        details = {"conditional F": strength.conditional_F}
    elif found.robust:
        details = {"effective F": strength.effective_F, "critical": strength.critical_value}
    else:
        details = {"concentration": plain_concentration(fit.first_stage)}
    for j, name in enumerate(names[: 2 * MOST_SHOWN]):
        text = "not available" if math.isnan(strength.F[j]) else f"{strength.F[j]:.4g}"
        if known := [f"{key} {v[j]:.4g}" for key, v in details.items() if not math.isnan(v[j])]:
            text += f" ({', '.join(known)})"
        yield f"{title}, {name}", text
    rank = f"Rank test ({'Kleibergen-Paap' if found.robust else 'Cragg-Donald'})"
    yield from _line(rank, "" if found.rank is found.rank_wald else ", LM", found.rank, test_line)
    source = "" if fit.leaves_out_groups else " (Mikusheva-Sun)"
    yield from _line("Jackknife F", source, found.jackknife_F, _jackknife_text)


def _jackknife_text(values: Array) -> str:
    shown = ", ".join(f"{value:.4g}" for value in values[:MOST_SHOWN])
    return f"{shown} (weak below {STRENGTH_CUTOFF})"


def _overidentification(found: Findings) -> Iterator[Line]:
    if not found.fit.first_stage.n_overidentifying:
        yield "Overidentification", JUST_IDENTIFIED
    kind = OVERID_METHODS[found.fit.covariance.default_overid].label
    yield from _line("Overidentification", f" ({kind})", found.overidentification, test_line)


def _sets(found: Findings) -> Iterator[Line]:
    title = f"{100 * (1 - found.alpha):g}% {METHODS[found.fit.covariance.default_set].label} set"
    for name, intervals in zip(found.fit.problem.endogenous, found.sets, strict=False):
        yield from _line(f"{title}, {name}", "", intervals, pieces)
